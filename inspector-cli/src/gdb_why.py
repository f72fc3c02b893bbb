"""gdb's `why` command: gdb turns an expression into an address and a size, and `inspector why` answers."""

import os
import re
import subprocess

import gdb  # type: ignore

WHY = [bytes.fromhex(word) for word in os.environ.pop("INSPECTOR_GDB_WHY").split()]
BASE, SIZE, LINK_BASE = map(int, os.environ.pop("INSPECTOR_GDB_PROGRAM").split())


def check_same_run() -> None:
    """Addresses mean nothing unless the program is loaded where it was when it was recorded."""
    entry = re.search(r"AT_ENTRY\b.*\b(0x[0-9a-f]+)", gdb.execute("info auxv", to_string=True))
    if entry and not BASE <= int(entry[1], 16) < BASE + SIZE:
        raise gdb.GdbError("This is not the recorded run: the program is at another address. Load that run's core.")


def locate(expression: str) -> tuple[int, int]:
    """The address in the recorded run, and the size or 0."""
    has_memory = gdb.selected_inferior().pid != 0
    if has_memory:
        check_same_run()
    elif re.search(r"->|\*", expression):
        raise gdb.GdbError("Following a pointer needs the core dump of the recorded run.")
    value = gdb.parse_and_eval(expression)
    if value.type.strip_typedefs().code in (gdb.TYPE_CODE_REF, gdb.TYPE_CODE_RVALUE_REF):
        value = value.referenced_value()
    kind = value.type.strip_typedefs()
    if value.address is not None:
        address, size = int(value.address), kind.sizeof
    elif kind.code == gdb.TYPE_CODE_PTR and "&" in expression:
        address, size = int(value), kind.target().sizeof
    elif re.fullmatch(r"0[xX][0-9a-fA-F]+|\$[rs]\w+( *[-+] *\w+)?", expression):
        return int(value), 0
    else:
        raise gdb.GdbError(f"{expression} is not in memory: it is a register or a computed value, or optimised out.")
    if has_memory:
        return address, size
    if not 0 <= address - LINK_BASE < SIZE:
        raise gdb.GdbError(f"{expression} is not in the program's own file, so it needs the core dump.")
    return address - LINK_BASE + BASE, size


class Why(gdb.Command):  # type: ignore
    """Say who last wrote the memory of an expression in the recorded run.
    Usage: why EXPRESSION [--at NODE] [--depth N] [--size BYTES] [--json]

    `why job` asks about the pointer, and `why *job` or `why job->length` about what it points to."""

    def __init__(self) -> None:
        super().__init__("why", gdb.COMMAND_DATA, gdb.COMPLETE_EXPRESSION)

    def invoke(self, argument: str, _from_terminal: bool) -> None:
        self.dont_repeat()
        expression, *rest = re.split(r"\s+(?=--(?:at|depth|size|json)\b)", argument.strip(), maxsplit=1)
        options = "".join(rest).split()
        if not expression:
            raise gdb.GdbError("Usage: why EXPRESSION [--at NODE] [--depth N] [--size BYTES] [--json]")
        try:
            address, size = locate(expression)
        except gdb.error as error:
            # Without debug information gdb knows no types, but the recording still has names and sizes.
            failure, target = f"{error}\n", expression
        else:
            failure, target = "", hex(address)
            options.append(f"--label={expression}")
            if size and not any(option.startswith("--size") for option in options):
                options.append(f"--size={size}")
        words = [*WHY, *map(os.fsencode, [*options, "--", target])]
        answer = subprocess.run(words, capture_output=True, text=True, errors="replace", check=False)
        if answer.returncode != 0:
            is_helpful = not failure or "did you mean" in answer.stderr
            raise gdb.GdbError((failure + answer.stderr if is_helpful else failure).rstrip())
        gdb.write(answer.stderr + answer.stdout)


Why()
