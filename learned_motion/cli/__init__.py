"""The learned-motion command."""
