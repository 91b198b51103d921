"""A cycle's controls, contacts and populations over one period."""

from ottojax.control import BestCycle
from ottojax.machines import GaussianState
from ottojax.plots import style, trajectory
from ottojax.plots.canvas import Canvas
from ottojax.plots.parts import bath_colours


def draw(best: BestCycle, canvas: Canvas) -> None:
    """The controls share the first panel. Those of very different sizes are best drawn from `controls`."""
    profile = best.profile
    t, is_cycle = profile.times, best.state is None
    has_modes = isinstance(best.flows.state if is_cycle else best.state, GaussianState)
    panels = canvas.panels(3, 5.4, lambda figure: figure.subplots(3, sharex=True))
    dashes = ["-", (0, (5, 1.5)), (0, (1.5, 1.2))]  # controls and contacts often lie on one another
    for i, (name, values) in enumerate(best.controls.items()):
        colour = (style.BLACK, style.GREEN, style.PURPLE, style.ORANGE, style.SKY)[i % 5]
        panels[0].plot(t, values[profile.steps], color=colour, ls=dashes[i % 3], label=name)
    for axes in panels[1:2]:
        for i, (name, colour) in enumerate(bath_colours(profile.contacts).items()):
            axes.plot(t, profile.contacts[name], color=colour, ls=dashes[i % 3], label=name)
    for axes in panels[2:]:
        if has_modes:
            trajectory.levels(axes, t, profile.populations, noun="mode")
        elif profile.populations.shape[1] == 2:  # one says it all, and its small changes then show
            axes.plot(t, profile.populations[:, 1], color=style.BLACK, label="level 1")
        else:
            trajectory.levels(axes, t, profile.populations)
    population = "Quanta" if has_modes else "Eigenstate population" if profile.eigenbasis else "Population"
    names = [*best.controls, *profile.contacts]
    trajectory.label(canvas, panels, "Time", ["Control", "Contact (a rate)", population], verbatim=names)
    panels[0].set_xlim(0, t[-1])
    status = "" if best.converged else ", not converged"
    if not best.converged and best.status != "not converged":
        status += f": {best.status}"
    canvas.title(
        f"The best {'cycle' if is_cycle else 'pass'} found: {best.value:.6g}{status}".replace("-", "−"),
        from_user=False,
    )
