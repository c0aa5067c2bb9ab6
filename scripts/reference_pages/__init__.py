"""Writers of the generated pages. Each yields a page's paragraphs, and is named after it."""
