"""Machines of hundreds of levels, whose generator is applied and never built.

`survey` looks for structure before anything is compiled. `building` then makes an `action`, the generator as
a function, from `jumps` on the blocks of `sectors`. `balance` finds a fixed point and its errors by
iteration, for a `stationary` machine or for the `strokes` of a cycle, which `integrators` follow in time.
"""
