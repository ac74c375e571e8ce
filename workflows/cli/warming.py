"""`knflow warm-up`: compile the kernels ahead, as when a container's image is built."""

import click

from workflows.cli.flags import command
from workflows.operating.messages import say


@command("warm-up", "knflow warm-up --portable")
@click.option(
    "--portable",
    is_flag=True,
    help="Compile for every processor of this architecture, and not for this one alone.",
)
def warm_up_command(portable: bool) -> None:
    """Compile ahead the kernels that building, converting and querying usually need."""
    from workflows.operating.warm_up import warm_up

    say("Compiling. This takes a minute or two.")
    say(f"The kernels are in {warm_up(portable)}")
