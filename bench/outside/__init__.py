"""Problems that others wrote, each sampled with no settings and judged against a reference."""
