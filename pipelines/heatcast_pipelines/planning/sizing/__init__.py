"""Works out what each stage of a planned run needs, and whether the machine, its disk or the pools have that."""
