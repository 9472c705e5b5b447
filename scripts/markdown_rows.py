"""How the scripts print the manual's tables."""


def show(*cells: str, header: bool = False) -> None:
    print("| " + " | ".join(cells) + " |" + header * ("\n" + "|---" * len(cells) + "|"), flush=True)


def percent(value: float) -> str:
    return f"{value:z.1%}".replace("-", "−")
