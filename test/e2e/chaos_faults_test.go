package e2e

import (
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/etcd"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
)

// fault is something that is done to some machines, and then undone.
type fault struct {
	name        string
	victims     []*netlab.Host
	begin, undo func()
	losesMedia  bool
}

func (f fault) sharesVictim(other fault) bool {
	return slices.ContainsFunc(f.victims, func(host *netlab.Host) bool { return slices.Contains(other.victims, host) })
}

// combine makes one fault of several that lose no media.
func combine(name string, faults ...fault) fault {
	combined := fault{name: name}
	for _, f := range faults {
		combined.victims = append(combined.victims, f.victims...)
	}
	combined.begin = func() {
		for _, f := range faults {
			f.begin()
		}
	}
	combined.undo = func() {
		for _, f := range faults {
			f.undo()
		}
	}
	return combined
}

func (run *chaosRun) singleMachineFaults(*lab.Machine) []fault {
	killMSFC := run.kill("kill msfc", run.Controls[0])
	killMSFU := run.kill("kill msfu", run.Users[0])
	return []fault{killMSFC, killMSFU, combine("kill both", killMSFC, killMSFU)}
}

// clusterFaults returns one fault of each kind, with victims that are chosen at random.
func (run *chaosRun) clusterFaults(leader *lab.Machine) []fault {
	standbys := slices.DeleteFunc(slices.Clone(run.Controls), func(m *lab.Machine) bool { return m == leader })
	members := run.Etcd.Members
	standby := pickOne(run.random, standbys)
	userPlane := pickOne(run.random, run.Users)
	member := pickOne(run.random, members)

	var etcdAddrs []netip.Addr
	var killMembers []fault
	for _, each := range members {
		etcdAddrs = append(etcdAddrs, each.Addr)
		killMembers = append(killMembers, run.killEtcdMember(each))
	}
	msfcAddrs := addrsOf(run.Controls)
	msfuAddrs := addrsOf(run.Users)
	coreAddrs := []netip.Addr{run.core.CoreHost.Addr}
	killLeader := run.kill("kill the leader", leader)
	killMSFU := run.kill("kill an msfu", userPlane)

	return []fault{
		killLeader,
		run.kill("kill a standby", standby),
		killMSFU,
		combine("kill the leader and an msfu", killLeader, killMSFU),
		run.killEtcdMember(member),
		combine("kill all of etcd", killMembers...),
		run.pause("pause the leader", leader.Node.Host, leader.Process),
		run.pause("pause an msfu", userPlane.Node.Host, userPlane.Process),
		run.pause("pause a member of etcd", member.Host, member.Process),
		run.partition("cut the leader from etcd", leader.Node.Host, etcdAddrs),
		run.partition("cut the leader from the user planes", leader.Node.Host, msfuAddrs),
		run.partition("cut the leader from the core", leader.Node.Host, coreAddrs),
		run.partition("cut the leader from all but the AS", leader.Node.Host, etcdAddrs, msfuAddrs, coreAddrs),
		run.partition("cut an msfu from every msfc", userPlane.Node.Host, msfcAddrs),
		run.partition("cut a member of etcd from all", member.Host, etcdAddrs, msfcAddrs),
		{
			name:       "power an msfu off",
			victims:    []*netlab.Host{userPlane.Node.Host},
			begin:      func() { run.powerOff(userPlane) },
			undo:       func() { run.powerOn(userPlane) },
			losesMedia: true,
		},
	}
}

func (run *chaosRun) newFault(name string, victim *netlab.Host, begin, undo func() error) fault {
	return fault{
		name:    name,
		victims: []*netlab.Host{victim},
		begin:   func() { check.OK(run, begin()) },
		undo:    func() { check.OK(run, undo()) },
	}
}

func (run *chaosRun) kill(name string, machine *lab.Machine) fault {
	start := func() error { return machine.Start(run.Context()) }
	return run.newFault(name, machine.Node.Host, machine.Kill, start)
}

func (run *chaosRun) killEtcdMember(member *etcd.Member) fault {
	return run.newFault("kill a member of etcd", member.Host, member.Kill, member.Start)
}

func (run *chaosRun) pause(name string, host *netlab.Host, process *netlab.Process) fault {
	return run.newFault(name, host, process.Pause, process.Resume)
}

// partition drops all packets between a host and some groups of addresses.
func (run *chaosRun) partition(name string, host *netlab.Host, groups ...[]netip.Addr) fault {
	block := func() error { return host.DropTraffic(slices.Concat(groups...)...) }
	unblock := func() error { return host.DropTraffic() }
	return run.newFault(name, host, block, unblock)
}

func pickOne[T any](random *rand.Rand, items []T) T {
	return items[random.IntN(len(items))]
}

func addrsOf(machines []*lab.Machine) []netip.Addr {
	var addrs []netip.Addr
	for _, machine := range machines {
		addrs = append(addrs, machine.Node.Addr)
	}
	return addrs
}
