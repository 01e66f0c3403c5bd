"""How soon a first answer comes, and what compiling and each draw cost."""
