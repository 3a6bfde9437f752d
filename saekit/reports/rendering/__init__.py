"""From a notebook to HTML, and from that HTML to Typst, so both formats say the same."""
