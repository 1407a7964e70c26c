"""The figures of the report, as SVG. matplotlib is imported only when one is drawn."""
