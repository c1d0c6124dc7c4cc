// SPDX-License-Identifier: GPL-2.0

//! What ends each command's help: examples, and the command to try next.

pub const PROGRAM: &str = "\
Examples:
  sudo kmemleakctl diagnose        Find out why this machine is losing memory
  kmemleakctl report mail.txt      Read a report that someone sent; needs no module

Next: `kmemleakctl help COMMAND` has each command's options and examples.";

pub const DIAGNOSE: &str = "\
Examples:
  kmemleakctl diagnose                       Watch for a minute, and give a verdict
  kmemleakctl diagnose 600 -o memory.html    Watch a slow loss, and keep a page to pass on

Next: each finding names its own next step, most often `kmemleakctl why ID`.";

pub const REPORT: &str = "\
Examples:
  kmemleakctl report -o leaks.json                Scan this machine, and save the result
  kmemleakctl report -p 1234 --watch 60           Watch a process for a minute, and show what it leaked
  kmemleakctl report mail.txt -w 'acme_alloc*'    Read a report, and blame acme_alloc's callers

Next: `kmemleakctl why ID` shows what leads to a leak, and `kmemleakctl check -- COMMAND` tests a fix.";

pub const CHECK: &str = "\
Examples:
  kmemleakctl check -- ./test.sh                               Fail if the test leaks
  kmemleakctl check -b known.json -o leaks.xml -- ./test.sh    Fail only on new leaks, for CI
  kmemleakctl check --user -- ./server --self-test             Fail if the program itself leaks

Next: if what leaks has a reference count, `kmemleakctl refs ID -- COMMAND` finds the missed put.";

pub const MODULE: &str = "\
Examples:
  kmemleakctl module phram                 After `rmmod phram`, show what it left
  kmemleakctl module phram -o left.json    The same, and save it

Next: `kmemleakctl why ADDR` shows what holds an object that is still referenced.";

pub const WHY: &str = "\
Examples:
  kmemleakctl why 0xffff888003a01000    Show what holds one object
  kmemleakctl why 197f04f099e86cba      Show what holds the objects of a leak or a growing stack

Next: if a reference count keeps it alive, try `kmemleakctl refs ID -- COMMAND`.";

pub const REFS: &str = "\
Examples:
  kmemleakctl refs 197f04f099e86cba -- ./test.sh    Find the get that has no put
  kmemleakctl refs --netdev veth0 -- ./test.sh      Find who keeps a network device busy

Next: after a fix, `kmemleakctl check -- COMMAND` shows that the leak is gone.";

pub const ALLOCINFO: &str = "\
Examples:
  kmemleakctl allocinfo --module ext4 --top 10        Show a module's ten largest call sites
  kmemleakctl allocinfo --by stack -o memory.pprof    Save a profile; memory.svg gives a flame graph

Next: `kmemleakctl growth` shows which of them keep rising.";

pub const TOP: &str = "\
Examples:
  kmemleakctl top                Show the ten largest stacks every 5 seconds
  kmemleakctl top -o 60000 30    Every 30 seconds, show what has lived for over a minute
  kmemleakctl top -p 1234        Show those of a process instead

Next: `kmemleakctl growth` tells a steady rise from a busy cache, and `kmemleakctl report` finds leaks.";

pub const GROWTH: &str = "\
Examples:
  kmemleakctl growth            Sample for a minute
  kmemleakctl growth 60 30      Sample for half an hour, to find a slow rise
  kmemleakctl growth -p 1234    Sample a process instead

Next: `kmemleakctl why ID` shows what holds a finding's objects.";

pub const COMPLETIONS: &str = "\
Examples:
  kmemleakctl completions bash    Print the script, for ~/.local/share/bash-completion/completions/kmemleakctl

Next: `kmemleakctl man` prints the manual.";

pub const MAN: &str = "\
Examples:
  kmemleakctl man    Print the page, for `man -l -` to show

Next: `kmemleakctl diagnose` is the place to start on a machine that is losing memory.";
