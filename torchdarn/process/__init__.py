"""All that touches the whole process. docs/performance.md lists it, under "What a run does to its process"."""
