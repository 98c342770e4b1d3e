# shellcheck shell=bash
# Two ordinary users work through Samba, which has the settings that the manual gives.

# shellcheck source=/dev/null
. /opt/suites/tap.sh

mount -o remount,acl=rich /mnt/amfs
owner=fsgqa
colleague=fsgqa2
colleague_id=$(id -u $colleague)

# usage: manual_block LANGUAGE
# Prints the block of code in that language from the manual's section on Samba.
manual_block() {
	sed -n '/^## Samba/,/^## [^S]/p' /opt/manual/acls.md | sed -n "/^\`\`\`$1/,/^\`\`\`\$/{//!p}"
}

as_owner() {
	setpriv --reuid=$owner --regid=$owner --clear-groups "$@"
}

# usage: smb USER DIRECTORY COMMANDS
smb() {
	smbclient --configfile=/tmp/smb.conf --user="$1%word" //127.0.0.1/data --directory "$2" --command "$3" 2>&1
}

# smbclient's status tells only of its last command, and not even of each kind of that.
may() {
	local output

	output=$(smb "$@") && [[ $output != *NT_STATUS* ]] && return
	echo "$output"
	false
}

may_not() {
	local before

	before=$(state)
	{ smb "$@" || true; } | grep NT_STATUS_ACCESS_DENIED && [ "$(state)" = "$before" ]
}

state() {
	find /srv/data -type f -exec md5sum {} + | sort
}

# usage: does_everything USER DIRECTORY NAME
# Reads, overwrites, renames and deletes a file that exists, and does all of that with new ones.
does_everything() {
	local steps="get $3 /tmp/got; put /tmp/second $3; rename $3 $3.new; get $3.new /tmp/got; del $3.new"

	may "$1" "$2" "$steps; put /tmp/first $3; $steps; mkdir sub; put /tmp/first sub/$3; del sub/$3; rmdir sub" &&
		cmp /tmp/second /tmp/got && [ ! -e "/srv/data/$2/$3" ] && [ ! -e "/srv/data/$2/$3.new" ]
}

echo first > /tmp/first
echo second > /tmp/second
mkdir -p /srv/data /run/samba
mount --bind /mnt/amfs /srv/data
{
	printf '%s\n' '[global]' 'interfaces = lo' 'bind interfaces only = yes' 'load printers = no' 'disable spoolss = yes'
	manual_block ini
} > /tmp/smb.conf
for user in root $owner $colleague; do
	printf 'word\nword\n' | smbpasswd -c /tmp/smb.conf -s -a "$user" > /dev/null
done
(cd / && exec smbd --configfile=/tmp/smb.conf --foreground) &
server=$!
until (: < /dev/tcp/127.0.0.1/445) 2> /dev/null; do
	kill -0 $server
	sleep 0.2
done

install -d -o $owner -g $owner plain shared team
as_owner cp /tmp/first plain/public
as_owner install -m 600 /tmp/first plain/private
check 'plain: the colleague reads' may $colleague plain 'ls; get public /tmp/got'
for step in 'get private /tmp/got' 'put /tmp/second public' 'put /tmp/second new' 'mkdir new' 'rename public new' 'del public'; do
	check "plain: the colleague may not $step" may_not $colleague plain "$step"
done
check 'plain: the owner does everything' does_everything $owner plain public

# Nothing is inherited here, so each file has its own list.
as_owner nfs4_setfacl -a "A::$colleague_id:RWX" shared
for name in writable readable hidden own; do
	as_owner install -m 600 /tmp/first shared/$name
done
as_owner nfs4_setfacl -a "A::$colleague_id:RW" shared/writable
as_owner nfs4_setfacl -a "A::$colleague_id:R" shared/readable
check 'shared: the colleague reads' may $colleague shared 'get readable /tmp/got'
for step in 'put /tmp/second readable' 'get hidden /tmp/got'; do
	check "shared: the colleague may not $step" may_not $colleague shared "$step"
done
check 'shared: the colleague does everything' does_everything $colleague shared writable
check 'shared: the owner does everything' does_everything $owner shared own

as_owner sh -c "$(manual_block sh | sed "s/1002/$colleague_id/")"
as_owner tee team/local team/denied < /tmp/first > /dev/null
as_owner nfs4_setfacl -a "D::$colleague_id:wa" team/denied
check 'inherited: both create' may $owner team 'put /tmp/first by-owner; mkdir below'
check 'inherited: also further down' may $colleague team 'put /tmp/first below/by-colleague'
check 'inherited: the colleague has what the owner made locally' does_everything $colleague team local
check 'inherited: and what the owner made through Samba' does_everything $colleague team by-owner
check 'inherited: the owner has what the colleague made' does_everything $owner team/below by-colleague
check 'inherited: the colleague may not overwrite against a denial' may_not $colleague team 'put /tmp/second denied'
check 'inherited: the owner may' does_everything $owner team denied

# With no entry for the owner, Samba must still give a new file to its creator.
install -d -o $owner -g $owner one-entry
as_owner nfs4_setfacl -a "A:fd:$colleague_id:R" one-entry
as_owner cp /tmp/first one-entry/own
check 'one entry: the owner does everything' does_everything $owner one-entry own
check 'one entry: the owner creates' may $owner one-entry 'put /tmp/first new'
check 'one entry: the colleague reads' may $colleague one-entry 'get new /tmp/got'
check 'one entry: the colleague may not overwrite' may_not $colleague one-entry 'put /tmp/second new'

cacls() {
	smbcacls --configfile=/tmp/smb.conf --user=$owner%word //127.0.0.1/data plain/changed --numeric "$@"
}

colleague_reads() {
	setpriv --reuid=$colleague --regid=$colleague --clear-groups cat plain/changed
}

as_owner cp /tmp/first plain/changed
check 'a local process reads the file' colleague_reads
check 'Samba adds an entry that denies' cacls --add "ACL:S-1-22-1-$colleague_id:1/0x0/0x00000001"
check 'the stock tool shows it' grep "^D::$colleague_id:r" <(nfs4_getfacl plain/changed)
check 'the local process obeys it' fails_with 'Permission denied' colleague_reads
kill $server
wait
umount --lazy /srv/data
check_volume
