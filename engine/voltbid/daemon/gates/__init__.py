"""Meeting one site's gates, and sending what comes of them."""
