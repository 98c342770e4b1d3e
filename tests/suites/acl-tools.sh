# shellcheck shell=bash
# Rich ACLs under the stock tools that copy files, and under Samba.

# shellcheck source=/dev/null
. /opt/suites/tap.sh

mount -o remount,acl=rich /mnt/amfs
guest=$(id -u fsgqa)

# Prints the mode and the list of each file under a directory.
describe() {
	local path

	for path in . shared private plain posix; do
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

through_tar() {
	mkdir by-tar
	tar --xattrs -c -C tree . | tar --xattrs --xattrs-include='*' -x -C by-tar
}

is_silent() {
	local output

	output=$("$@" 2>&1) && [ -z "$output" ]
}

guest_reads() {
	setpriv --reuid="$guest" --regid="$guest" --clear-groups cat "$1"
}

guest_is_refused() {
	{ guest_reads "$1" 2>&1 || true; } | grep 'Permission denied'
}

mkdir tree
touch tree/{shared,private,plain,posix}
setfacl -m "u:$guest:rw" tree/posix
nfs4_setfacl -s "D::7:r,A::$guest:rwa,A::OWNER@:rwa,A::EVERYONE@:rc" tree/shared
nfs4_setfacl -s "A:g:7:r,A::OWNER@:rwa" tree/private
nfs4_setfacl -s "A:fdi:$guest:rwa,A::8:rwaDx,A::OWNER@:rwaDx,A::EVERYONE@:rxc" tree

check 'cp -a' keeps_the_meaning by-cp cp -a tree by-cp
check 'tar --xattrs' keeps_the_meaning by-tar through_tar
check 'rsync -AX' keeps_the_meaning by-rsync rsync -aAX tree/ by-rsync
check 'ordinary files leave the volume without a warning' is_silent cp -a tree/plain tree/posix /tmp
check 'ls marks only the files that have a list' test "$(stat -c %n tree/* | xargs ls -l | grep -c +)" = 3

mkdir share /run/samba
echo secret > share/file
cat > /tmp/smb.conf << 'END'
[global]
interfaces = lo
bind interfaces only = yes
server role = standalone server
load printers = no
disable spoolss = yes

[share]
path = /mnt/amfs/share
read only = no
vfs objects = nfs4acl_xattr
nfs4acl_xattr:encoding = nfs
nfs4acl_xattr:version = 40
nfs4acl_xattr:nfs4_id_numeric = yes
nfs4acl_xattr:validate_mode = no
END
printf 'word\nword\n' | smbpasswd -c /tmp/smb.conf -s -a root > /dev/null
smbd --configfile=/tmp/smb.conf --foreground &
server=$!
until (: < /dev/tcp/127.0.0.1/445) 2> /dev/null; do
	kill -0 $server
	sleep 0.2
done

cacls() {
	smbcacls --configfile=/tmp/smb.conf --user=root%word //127.0.0.1/share file "$@"
}

check 'a local process reads the file' guest_reads share/file
check 'Samba adds an entry that denies' cacls --numeric --add "ACL:S-1-22-1-$guest:1/0x0/0x00000001"
check 'the stock tool shows it' grep "^D::$guest:r" <(nfs4_getfacl share/file)
check 'Samba shows it' grep "^ACL:S-1-22-1-$guest:1/" <(cacls --numeric)
check 'the local process obeys it' guest_is_refused share/file
kill $server
wait
check_volume
