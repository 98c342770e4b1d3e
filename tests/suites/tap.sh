# shellcheck shell=bash
# Reports the checks of a suite in TAP, which `cargo xtask test` counts.

checks=0

# A command that fails between the checks ends the suite, and may have printed nothing.
say_where() {
	[[ $- != *e* ]] || echo "$1: status $2 ended the suite" >&2
}
set -o errtrace
trap 'say_where "${BASH_SOURCE[0]}:$LINENO" $?' ERR

# usage: check NAME COMMAND...
# The command's output is shown only if it fails.
check() {
	local name=$1 output result=ok
	shift

	if ! output=$("$@" 2>&1); then
		result='not ok'
		comment "$output"
	fi
	echo "$result $((++checks)) $name"
}

# usage: succeeds_with WORDS COMMAND...
succeeds_with() {
	local output

	output=$("${@:2}" 2>&1) && [[ $output == *"$1"* ]] && return
	echo "$output"
	false
}

# usage: fails_with WORDS COMMAND...
fails_with() {
	local output

	! output=$("${@:2}" 2>&1) && [[ $output == *"$1"* ]] && return
	echo "$output"
	false
}

# usage: ends_with STATUS PATTERN COMMAND...
ends_with() {
	local output status=0

	output=$("${@:3}" 2>&1) || status=$?
	echo "$output"
	((status == $1)) && [[ $output =~ $2 ]]
}

comment() {
	echo "# ${1//$'\n'/$'\n'# }"
}

# Ends a suite: what it left must pass fsck and mount again.
check_volume() {
	cd /
	check 'fsck and remount' volume remount
}
