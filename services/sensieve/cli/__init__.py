"""The `sensieve` command.

`parser.py` defines the commands and their options. `main.py` imports the module of the command that was given, and
calls its `run(args)`, which reads its inputs, calls the library and prints. What the commands share is in `inputs.py`,
`targets.py`, `output.py`, `progress.py` and `logs.py`.
"""
