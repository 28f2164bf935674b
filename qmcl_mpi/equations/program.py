"""Until the merge."""


class Program:
    pass
