# SPDX-License-Identifier: GPL-2.0
#
# awk -f score.awk LEDGER REPORT: prints "SHAPE LEAKS FOUND OTHERS FALSE" for
# each shape of the truth fixture. OTHERS are its live and freed objects.
# A record that is in no shape is false, under the shape "elsewhere".
# With -v details=FILE, the missed and false addresses are listed there.

NR == FNR {
	if (!($1 in leaks)) {
		order[++shapes] = $1
		leaks[$1] = 0
	}
	if ($2 == "leak")
		leaks[$1]++
	else
		others[$1]++
	# An address that was freed may be used again, and its last owner counts.
	shape[$3] = $1
	role[$3] = $2
	next
}

/^unreferenced object/ {
	address = $(NF - 2)
	reported[address] = 1
	if (role[address] == "leak") {
		found[shape[address]]++
	} else {
		name = shape[address] ? shape[address] : "elsewhere"
		wrong[name]++
		if (details)
			print "false", name, address > details
	}
}

END {
	order[++shapes] = "elsewhere"
	for (i = 1; i <= shapes; i++) {
		name = order[i]
		print name, leaks[name] + 0, found[name] + 0, others[name] + 0, wrong[name] + 0
	}
	for (address in role)
		if (details && role[address] == "leak" && !(address in reported))
			print "missed", shape[address], address > details
}
