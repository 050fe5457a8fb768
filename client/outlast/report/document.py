"""What every HTML page shares: its head, its styles and its frame."""

from importlib.resources import files

from outlast.report.markup import Html, join, tag

# Whatever a title or a name holds, the page can run nothing and fetch nothing.
POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def document(
    title: str, masthead: Html, content: Html, *, head: str = "", policy: str = POLICY
) -> str:
    """One self-contained page. `head` is markup to follow the report's styles."""
    main = tag("main.outlast", tag("header", masthead, tag("h1", title)), content)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
{tag("title", title)}
{join(styles("summary.css", "page.css"), head)}
</head>
<body>{main}</body>
</html>
"""


def masthead_of(*labels: str) -> Html:
    return tag("p", *(tag("span", label) for label in labels))


def styles(*names: str) -> Html:
    sheets = (files("outlast.report").joinpath(name).read_text("utf-8") for name in names)
    return tag("style", Html("".join(sheets)))


def sections(**parts: tuple[str, Html]) -> Html:
    """Each is a heading and its content, by id. One with no content is left out."""
    filled = ((key, heading, content) for key, (heading, content) in parts.items() if content)
    return join(*(tag("section", tag("h2", h), content, id=key) for key, h, content in filled))
