# SPDX-License-Identifier: GPL-2.0
#
# Reads "DETECTOR BOOT SHAPE LEAKS FOUND OTHERS FALSE", split by tabs, and prints
# two tables, or with is_brief only the first. `targets` has the percentages that the
# first detectors must find, with no false report, for the exit status to be 0.

BEGIN { FS = "\t" }

{
	if (!($1 in boots))
		detectors[++detector_count] = $1
	if (!seen[$3]++)
		shapes[++shape_count] = $3
	if ($1 == detectors[1]) {
		leaks_in_boot[$3] = $4
		others_in_boot[$3] = $6
	}
	boots[$1] = $2
	others[$1] += $6
	add($1)
	add($1 SUBSEP $3)
	add($1 SUBSEP "#" $2)
}

function add(key) {
	leaks[key] += $4
	found[key] += $5
	wrong[key] += $7
}

# Rounded down, so that 100% means all.
function percent(key) {
	return int(1000 * found[key] / leaks[key]) / 10
}

function worst_boot(detector,    boot, worst) {
	worst = 100
	for (boot = 1; boot <= boots[detector]; boot++)
		if (percent(detector SUBSEP "#" boot) < worst)
			worst = percent(detector SUBSEP "#" boot)
	return worst
}

function cell(key,    text) {
	if (!leaks[key])
		return wrong[key] ? "**" wrong[key] " false**" : "0 false"
	text = percent(key) "%"
	return wrong[key] ? text ", **" wrong[key] " false**" : text
}

END {
	print "| Detector | Boots | Leaks | Found | Worst boot | Live or freed | False reports |"
	print "|---|--:|--:|--:|--:|--:|--:|"
	for (d = 1; d <= detector_count; d++) {
		name = detectors[d]
		printf "| %s | %d | %d | %d (%s%%) | %s%% | %d | %d |\n", name, boots[name], leaks[name],
			found[name], percent(name), worst_boot(name), others[name], wrong[name]
		heading = heading " " name " |"
		rule = rule "--:|"
	}

	for (d = split(targets, wanted, " "); d > 0; d--)
		is_missed = is_missed || percent(detectors[d]) < wanted[d] || wrong[detectors[d]] > 0
	if (is_brief)
		exit is_missed

	print "\n| Shape | Leaks a boot | Live or freed |" heading
	print "|---|--:|--:|" rule
	for (s = 1; s <= shape_count; s++) {
		row = "| " shapes[s] " | " (leaks_in_boot[shapes[s]] + 0) " | " (others_in_boot[shapes[s]] + 0) " |"
		for (d = 1; d <= detector_count; d++)
			row = row " " cell(detectors[d] SUBSEP shapes[s]) " |"
		print row
	}
	exit is_missed
}
