"""Arrays and tidy frames in, matplotlib axes out.

A function that draws a whole figure takes `ax`, which holds the user's axes or is None for a new figure, and returns
a flat array of the axes that it used. It collects its legend as `entries`, a dict from each label to an artist.
"""
