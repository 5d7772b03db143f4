"""HTML tables for a notebook. All text is escaped."""

from collections.abc import Iterable, Sequence
from html import escape

ROWS = 30

# Styles are inline, since Jupyter strips style sheets from a notebook that is not yet trusted.
_ENTRY = "text-align: left; vertical-align: top; max-width: 40em; padding: 0.3em 1.2em 0.3em 0.4em"
_CODE = "font-family: monospace"
_CAPTION = "caption-side: top; text-align: left; font-weight: bold; color: inherit"


def table(
    caption: str, header: Sequence[str], rows: Iterable[Sequence[str]], count: int, most: int = ROWS
) -> str:
    """A table of the first rows out of `count`. The rest are not taken from `rows`."""
    shown = count if count <= most + 1 else most
    body = "".join(_row("td", row, _CODE) for _, row in zip(range(shown), rows, strict=False))
    if count > shown:
        body += (
            f'<tr><td colspan="{len(header) or 2}" style="{_ENTRY}">'
            f"and {count - shown:,} more</td></tr>"
        )
    head = f"<thead>{_row('th', header)}</thead>" if header else ""
    return (
        '<div style="display: inline-block; vertical-align: top; margin: 0 2em 0 0">'
        f'<table style="table-layout: auto"><caption style="{_CAPTION}">{escape(caption)}</caption>'
        f"{head}<tbody>{body}</tbody></table></div>"
    )


def _row(tag: str, entries: Sequence[str], style: str = "") -> str:
    inner = "".join(f'<{tag} style="{_ENTRY}; {style}">{escape(text)}</{tag}>' for text in entries)
    return f"<tr>{inner}</tr>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def page(title: str, summary: str, *rows: Iterable[str]) -> str:
    """A heading, and rows of tables or paragraphs. Its classes keep MathJax from reading a `$`."""
    heading = f"<p><strong>{escape(title)}</strong><br>{escape(summary)}</p>"
    body = "".join(f"<div>{''.join(row)}</div>" for row in rows)
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{body}</div>'
