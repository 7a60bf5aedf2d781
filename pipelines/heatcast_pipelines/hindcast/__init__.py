"""The daily hindcast's bookkeeping: which days are due, what each has, and how skill is doing."""
