# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What every set-up script shares: where things are, messages, resumable steps.

PROJECT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)
CACHE=${KMEMLEAK_CACHE:-/var/cache/kmemleak-rs}

# Progress goes to stderr: stdout belongs to the user's command.
say() {
	printf '==> %s\n' "$*" >&2
}

die() {
	printf '%s: %s\n' "${0##*/}" "$*" >&2
	exit "${FAILURE:-1}"
}

# Runs this script again as root, in a mount namespace of its own, so that no
# mount can outlive it.
become_root() {
	if [[ $EUID -ne 0 ]]; then
		command -v sudo >/dev/null || die "run this as root, or install sudo"
		local name settings=()
		for name in "${!KMEMLEAK_@}" http_proxy https_proxy no_proxy; do
			[[ -z ${!name:-} ]] || settings+=("$name=${!name}")
		done
		exec sudo env "${settings[@]}" "$0" "$@"
	fi
	if [[ ${OWN_MOUNTS:-} != "$$" ]]; then
		unshare --mount true 2>/dev/null ||
			die "cannot create a mount namespace (a container needs CAP_SYS_ADMIN)"
		OWN_MOUNTS=$$ exec unshare --mount --propagation private "$0" "$@"
	fi
	mkdir -p "$CACHE"/{done,lock,log}
	CACHE=$(cd "$CACHE" && pwd -P)
}

# logged NAME COMMAND...: runs COMMAND, one at a time for each NAME, and shows
# its output only if it fails.
logged() {
	local name=$1 log=$CACHE/log/$1.log status lock
	shift
	exec {lock}>"$CACHE/lock/$name"
	if ! flock --nonblock "$lock"; then
		say "Waiting for another run to finish $name"
		flock "$lock"
	fi
	# `set -e` has no effect inside a condition, so the status is read afterwards.
	set +e
	(
		set -e
		"$@"
	) 3>&2 </dev/null >"$log" 2>&1
	status=$?
	set -e
	if ((status != 0)); then
		tail -n "${KMEMLEAK_LOG_LINES:-100}" "$log" >&2
		die "$name failed; the whole log is $log"
	fi
	exec {lock}>&-
}

# step NAME INPUTS MESSAGE COMMAND...: runs COMMAND unless it has already
# succeeded with these INPUTS. An interrupted step leaves no stamp and runs again.
step() {
	is_done "$1" "$2" || logged "$1" run_step "$@"
}

is_done() {
	[[ -f $CACHE/done/$1 && $(<"$CACHE/done/$1") == "$2" ]]
}

run_step() {
	local name=$1 inputs=$2 message=$3
	shift 3
	if ! is_done "$name" "$inputs"; then
		say "$message" 2>&3
		rm -f "$CACHE/done/$name"
		"$@"
		printf '%s' "$inputs" >"$CACHE/done/$name"
	fi
}

# A short name for the text on stdin.
digest() {
	sha256sum | cut -c1-12
}

# Changes whenever a file under one of the paths does.
fingerprint() {
	{ find -L "$@" \( -name .git -o -name target ! -path '*/drivers/*' \) -prune -o -type f -printf '%p %s %T@\n' 2>/dev/null || true; } |
		sort | digest
}

# Each checkout builds in a directory of its own.
build_directory() {
	echo "$CACHE/build/$(digest <<<"$PROJECT")"
}
