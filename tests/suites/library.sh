# shellcheck shell=bash
# libamfs's tests and examples, as they were built against its installed form.

# shellcheck source=/dev/null
. /opt/suites/tap.sh

PATH=$PATH:/opt/library

prints() {
	local expected=$1

	shift
	diff <(echo "$expected") <("$@" 2>&1)
}

api_test

check 'transfer commits' prints '-30 30' transfer alice bob 30
check 'transfer fails' prints 'transfer: overdrawn' transfer alice bob 900
check 'transfer has aborted both files' prints '-35 35' transfer alice bob 5
check 'transfer names another file system' prints \
	'transfer: /tmp/x: the file is not on AMFS, so changes to it cannot be atomic' transfer alice /tmp/x 1
notes notes.heap one two > /dev/null
echo 'to be or not to be' | words words.heap > /dev/null
phonebook book.heap Ada 1815 Alan 1912 > /dev/null
check 'phonebook fails' prints 'Error: "a name lacks its number"' phonebook book.heap Ada 0 Grace

cd /
volume remount
cd /mnt/amfs || return
check 'notes, linked statically' prints $'three\ntwo\none' notes notes.heap three
check 'words' prints $'3 be\n1 not\n1 or\n2 to' words words.heap <<< be
check 'phonebook' prints $'Ada 1815\nAlan 1912\n2 edits' phonebook book.heap
check 'words refuses another file' prints 'words: the file is not a heap' words alice
check_volume
