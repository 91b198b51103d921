r"""The Floquet–Markov equation: the secular one, between the Floquet modes of a whole period.

`period` follows $U(t)$, `modes` diagonalises $U(T)$, and `harmonics` sums each bath over its sidebands.
`resolution` takes more time steps and harmonics until they suffice.
"""
