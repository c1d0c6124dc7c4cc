# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Real work for the stock kernel. A workload has up to three functions:
# NAME_start builds state that stays live, NAME_work does one round and can be
# repeated, and NAME_stop takes the state down. They need the packages
# e2fsprogs, xfsprogs, btrfs-progs, nftables, bpftool and stress-ng.

# shellcheck disable=SC2034 # for the tests
WORKLOADS=(ext4 xfs btrfs tmpfs overlayfs sockets netns io_uring bpf cgroups forks modules stress)

# workloads start|work|stop NAME...
workloads() {
	local name
	for name in "${@:2}"; do
		if declare -F "${name}_$1" >/dev/null; then
			echo "$name: $1 at $SECONDS s"
			"${name}_$1"
		fi
	done
}

stress() {
	stress-ng --quiet --temp-path "$TMP" "$@"
}

# Creates, links, renames and removes files, and leaves some, both clean and dirty.
churn_files() {
	perl -e 'chdir $ARGV[0] or die; $directory = "d$$"; mkdir $directory or die; chdir $directory;
		for (1 .. 60) {
			open(F, ">", "f$_") or die; print F "x" x ($_ * 700); close(F) or die;
			link("f$_", "h$_") && symlink("f$_", "s$_") && rename("h$_", "r$_") or die;
			truncate("f$_", 100) if $_ % 5 == 0;
			unlink("f$_", "r$_") if $_ % 2;
		}
		opendir(D, ".") or die; stat for readdir D' "$1"
	sync -f "$1"
	echo dirty >>"$1/dirty"
}

# mount_on_loop TYPE MKFS_OPTION...
mount_on_loop() {
	modprobe loop
	truncate -s 320M "$TMP/$1.img"
	"mkfs.$1" -q "${@:2}" "$TMP/$1.img"
	mount --mkdir -t "$1" -o loop "$TMP/$1.img" "$TMP/$1"
}

ext4_start() { mount_on_loop ext4 -b 4096; }
ext4_work() { churn_files "$TMP/ext4"; }
ext4_stop() { umount "$TMP/ext4"; }

xfs_start() { mount_on_loop xfs; }
xfs_work() { churn_files "$TMP/xfs"; }
xfs_stop() { umount "$TMP/xfs"; }

btrfs_start() { mount_on_loop btrfs; }
btrfs_work() {
	churn_files "$TMP/btrfs"
	btrfs -q subvolume snapshot "$TMP/btrfs" "$TMP/btrfs/snapshot$SRANDOM"
}
btrfs_stop() { umount "$TMP/btrfs"; }

tmpfs_start() { mount --mkdir -t tmpfs work "$TMP/tmpfs"; }
tmpfs_work() { churn_files "$TMP/tmpfs"; }
tmpfs_stop() { umount "$TMP/tmpfs"; }

overlayfs_start() {
	mkdir "$TMP"/{lower,upper,work}
	echo below >"$TMP/lower/dirty"
	mount --mkdir -t overlay -o "lowerdir=$TMP/lower,upperdir=$TMP/upper,workdir=$TMP/work" work "$TMP/overlay"
}
overlayfs_work() { churn_files "$TMP/overlay"; }
overlayfs_stop() { umount "$TMP/overlay"; }

# talk ROUNDS SECONDS: TCP and UDP on loopback. Then waits, with data unread and connections not accepted.
talk() {
	perl -MIO::Socket::INET -e '
		sub socket_with { IO::Socket::INET->new(@_) or die "socket: $!" }
		$listener = socket_with(LocalAddr => "127.0.0.1", Listen => 50);
		$receiver = socket_with(LocalAddr => "127.0.0.1", Proto => "udp");
		@to_listener = (PeerAddr => "127.0.0.1", PeerPort => $listener->sockport);
		$sender = socket_with(PeerAddr => "127.0.0.1", PeerPort => $receiver->sockport, Proto => "udp");
		for (1 .. $ARGV[0]) {
			$client = socket_with(@to_listener); $server = $listener->accept or die;
			for (1 .. 5) { syswrite($client, "x" x 20000); read($server, $data, 20000) == 20000 or die }
			$sender->send("x" x (100 * $_)); $receiver->recv($data, 65536) // die;
		}
		for (1 .. 10) { push @waiting, socket_with(@to_listener); syswrite($waiting[-1], "x" x 3000); $sender->send("y") }
		sleep $ARGV[1]' "$@"
}

sockets_start() {
	talk 5 100000 &
	echo $! >"$TMP/talker"
}
sockets_work() { talk 40 0; }
sockets_stop() { pkill -P "$(<"$TMP/talker")"; }

RULESET='table inet work {
	set ports { type inet_service; flags interval; elements = { 1-100, 2000-3000 } }
	set seen { type ipv4_addr; flags dynamic, timeout; timeout 2s; }
	set pairs { type ipv4_addr . inet_service; flags interval; elements = { 127.0.0.0/8 . 10-20 } }
	map marks { type inet_service : mark; elements = { 7 : 1, 9 : 2 } }
	chain input {
		type filter hook input priority 0
		ct state established counter
		tcp dport @ports counter
		ip saddr . tcp dport @pairs counter
		update @seen { ip saddr }
		meta mark set udp dport map @marks
	}
}'

make_namespace() {
	ip netns add "$1"
	ip -n "$1" -batch - <<-'END'
		link set lo up
		link add left type veth peer name right
		link add bridge0 type bridge
		link set left master bridge0 up
		link set right up
		address add 192.0.2.1/24 dev right
	END
	ip netns exec "$1" nft -f - <<<"$RULESET"
}

netns_start() {
	make_namespace lasting
	nft -f - <<<"$RULESET"
}
netns_work() {
	make_namespace passing
	ip netns delete passing
	nft -f - <<<"flush ruleset; $RULESET"
	talk 3 0
}
netns_stop() {
	nft flush ruleset
	ip netns delete lasting
}

io_uring_work() { stress --io-uring 1 --timeout 2; }

# make_maps DIRECTORY
make_maps() {
	local type key
	mkdir "$1"
	{
		for type in hash percpu_hash lru_hash array percpu_array; do
			echo "map create $1/$type type $type key 4 value 8 entries 64 name $type"
		done
		echo "map create $1/sparse type hash key 4 value 8 entries 64 name sparse flags 1"
		echo "map create $1/trie type lpm_trie key 8 value 8 entries 64 name trie flags 1"
		echo "map create $1/ring type ringbuf key 0 value 0 entries 65536 name ring"
		echo "map create $1/user_ring type user_ringbuf key 0 value 0 entries 65536 name user_ring"
		for key in {1..20}; do
			for type in hash percpu_hash lru_hash sparse; do
				echo "map update pinned $1/$type key $key 0 0 0 value 1 2 3 4 5 6 7 8"
			done
			echo "map update pinned $1/trie key 24 0 0 0 192 0 $key 0 value 1 2 3 4 5 6 7 8"
			((key % 2)) || echo "map delete pinned $1/sparse key $key 0 0 0"
		done
	} | bpftool batch file - >/dev/null
}

bpf_start() {
	mount --mkdir -t bpf work "$TMP/bpf"
	make_maps "$TMP/bpf/lasting"
}
bpf_work() {
	make_maps "$TMP/bpf/passing"
	rm -r "$TMP/bpf/passing"
}
bpf_stop() { umount "$TMP/bpf"; }

# Each group is charged for a file, which keeps it alive after it is removed.
fill_cgroups() {
	local group
	mkdir "$@"
	for group; do
		(
			echo $BASHPID >"$group/cgroup.procs"
			echo charged >"$TMP/charged$SRANDOM"
		)
	done
}

cgroups_start() {
	echo +memory +pids +cpu +io +cpuset >/sys/fs/cgroup/cgroup.subtree_control
	fill_cgroups /sys/fs/cgroup/lasting{1..3}
}
cgroups_work() {
	fill_cgroups /sys/fs/cgroup/passing{1..8}
	rmdir /sys/fs/cgroup/passing*
}
cgroups_stop() { rmdir /sys/fs/cgroup/lasting*; }

# Each has its namespaces, its control group and a layered file system, and talks on its loopback.
run_container() {
	local group=/sys/fs/cgroup/container$1 layers=$TMP/container$1
	mkdir -p "$group" "$layers"/{lower,upper,work,root}
	(
		echo $BASHPID >"$group/cgroup.procs"
		# shellcheck disable=SC2016 # the inner shell expands these
		exec unshare --net --mount --uts --ipc --pid --fork bash -ec '
			mount -t overlay -o "lowerdir=$0/lower,upperdir=$0/upper,workdir=$0/work" none "$0/root"
			printf "link set lo up\nlink add left up type veth peer name right\n" | ip -batch -
			for port in 1 2 3; do echo $port | tee "$0/root/$port" >/dev/udp/127.0.0.1/$port; done' "$layers"
	)
	rmdir "$group"
	rm -r "$layers"
}

containers_work() {
	local number
	for number in {1..20}; do run_container "$number"; done
	# unshare(CLONE_NEWNET). These end together.
	perl -e 'for (1 .. 40) { syscall(272, 0x40000000) == 0 or die $!; open($open[$_], "<", "/proc/self/ns/net") or die }'
}

forks_work() {
	perl -e 'for (1 .. 4) {
		for $child (1 .. 15) { fork // die or ($child % 3 ? exit : exec "/bin/true") }
		1 while wait > 0;
	}'
}

modules_start() {
	modprobe sd_mod
	modprobe scsi_debug dev_size_mb=8 num_tgts=2
}
modules_work() {
	modprobe -a null_blk brd dummy
	dd if=/dev/zero of=/dev/nullb0 bs=1M count=4 oflag=direct status=none
	rmmod null_blk brd dummy
	eventually 30 test -b /dev/sda
	dd if=/dev/sda of=/dev/null bs=1M iflag=direct status=none
}
modules_stop() { eventually 30 rmmod scsi_debug; }

stress_work() {
	stress --timeout 3 --pipe 1 --sockpair 1 --epoll 1 --mmap 1 --mmap-bytes 8M --pthread 1 --pthread-max 20 \
		--timerfd 1 --timerfd-freq 200 --inotify 1 --msg 1 --shm 1 --shm-bytes 2M --key 1 --dentry 1 --dentries 200
}
