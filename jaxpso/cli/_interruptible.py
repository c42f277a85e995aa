from jaxpso.cli._options import Command


def load(case, reading):
    raise NotImplementedError


COMMAND = Command("il", "", "", load)
