# shellcheck shell=bash
# Rich ACLs under the stock tools that copy files.

# shellcheck source=/dev/null
. /opt/suites/tap.sh

mount -o remount,acl=rich /mnt/amfs
guest=$(id -u fsgqa)

# Prints the mode and the list of each file under a directory.
describe() {
	local path

	for path in . shared private plain posix inherited; do
		stat -c '%n %a' "$1/$path" | sed "s|^$1||"
		nfs4_getfacl "$1/$path" | grep -v '^#'
	done
}

# usage: keeps_the_meaning COPY COMMAND...
keeps_the_meaning() {
	local copy=$1 output

	shift
	if ! output=$("$@" 2>&1) || [ -n "$output" ]; then
		echo "$output"
		return 1
	fi
	diff <(describe tree) <(describe "$copy")
}

# usage: through_tar COPY [FLAG]
through_tar() {
	mkdir "$1"
	tar --xattrs "${@:2}" -c -C tree . | tar --xattrs --xattrs-include='*' "${@:2}" -x -C "$1"
}

# What chmod has hidden from the guest comes back in the copy too.
undoes_chmod() {
	chmod 660 "$1" && setpriv --reuid="$guest" --regid="$guest" --clear-groups test -w "$1"
}

is_silent() {
	local output

	output=$("$@" 2>&1) && [ -z "$output" ]
}

mkdir tree
touch tree/{shared,private,plain,posix}
setfacl -m "u:$guest:rw" tree/posix
nfs4_setfacl -s "D::7:r,A::$guest:rwa,A::OWNER@:rwa,A::EVERYONE@:rc" tree/shared
nfs4_setfacl -s "A:g:7:r,A::OWNER@:rwa" tree/private
nfs4_setfacl -s "A:fdi:$guest:rwa,A::8:rwaDx,A::OWNER@:rwaDx,A::EVERYONE@:rxc" tree
touch tree/inherited
chmod 600 tree/inherited

check 'cp -a' keeps_the_meaning by-cp cp -a tree by-cp
check 'tar --xattrs' keeps_the_meaning by-tar through_tar by-tar
check 'tar --xattrs --acls' keeps_the_meaning by-tar-acls through_tar by-tar-acls --acls
check 'rsync -AX' keeps_the_meaning by-rsync rsync -aAX tree/ by-rsync
check 'rsync has nothing left to do' is_silent rsync -naAXi tree/ by-rsync
check 'its copy can undo a chmod' undoes_chmod by-rsync/inherited
check 'ordinary files leave the volume without a warning' is_silent cp -a tree/plain tree/posix /tmp
check 'ls marks only the files that have a list' test "$(stat -c %n tree/* | xargs ls -l | grep -c +)" = 3

check_volume
