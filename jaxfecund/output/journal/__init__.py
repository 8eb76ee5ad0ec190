"""Tables for a journal. A result is first laid out as a `Grid` of text, and each file format then renders that."""
