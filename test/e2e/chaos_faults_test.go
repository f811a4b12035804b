package e2e

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/test/etcd"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
)

// fault is something that is done to some machines, and then undone.
type fault struct {
	name       string
	victims    []*netlab.Host
	do, undo   func() error
	losesMedia bool
}

func both(name string, a, b fault) fault {
	return fault{
		name: name, victims: slices.Concat(a.victims, b.victims),
		do: func() error { return errors.Join(a.do(), b.do()) }, undo: func() error { return errors.Join(a.undo(), b.undo()) },
	}
}

func (s *site) kill(name string, m *lab.Machine) fault {
	return fault{name: name, victims: []*netlab.Host{m.Node.Host}, do: m.Kill, undo: func() error { return m.Start(s.Context()) }}
}

// faults returns one of each kind, with victims chosen by r.
func (s *site) faults(r *rand.Rand, leader *lab.Machine, core netip.Addr) []fault {
	kill := s.kill
	killMember := func(m *etcd.Member) fault {
		return fault{name: "kill a member of etcd", victims: []*netlab.Host{m.Host}, do: m.Kill, undo: m.Start}
	}
	pause := func(name string, host *netlab.Host, p *netlab.Process) fault {
		return fault{name: name, victims: []*netlab.Host{host}, do: p.Pause, undo: p.Resume}
	}
	cut := func(name string, host *netlab.Host, from ...[]netip.Addr) fault {
		return fault{name: name, victims: []*netlab.Host{host}, do: func() error { return host.Shun(slices.Concat(from...)...) }, undo: func() error { return host.Shun() }}
	}
	standbys := slices.DeleteFunc(slices.Clone(s.Controls), func(m *lab.Machine) bool { return m == leader })
	standby := standbys[r.IntN(len(standbys))]
	user := s.Users[r.IntN(len(s.Users))]
	members := s.Etcd.Members
	member := members[r.IntN(len(members))]
	return []fault{
		kill("kill the leader", leader),
		kill("kill a standby", standby),
		kill("kill an msfu", user),
		both("kill the leader and an msfu", kill("", leader), kill("", user)),
		killMember(member),
		both("kill all of etcd", killMember(members[0]), both("", killMember(members[1]), killMember(members[2]))),
		pause("pause the leader", leader.Node.Host, leader.Process),
		pause("pause an msfu", user.Node.Host, user.Process),
		pause("pause a member of etcd", member.Host, member.Process),
		cut("cut the leader from etcd", leader.Node.Host, s.etcdAddrs()),
		cut("cut the leader from the user planes", leader.Node.Host, addrsOf(s.Users)),
		cut("cut the leader from the core", leader.Node.Host, []netip.Addr{core}),
		cut("cut the leader from all but the AS", leader.Node.Host, s.etcdAddrs(), addrsOf(s.Users), []netip.Addr{core}),
		cut("cut an msfu from every msfc", user.Node.Host, addrsOf(s.Controls)),
		cut("cut a member of etcd from all", member.Host, s.etcdAddrs(), addrsOf(s.Controls)),
		{
			name: "power an msfu off", victims: []*netlab.Host{user.Node.Host}, losesMedia: true,
			do: func() error { return s.powerOff(user) }, undo: func() error { return s.powerOn(user) },
		},
	}
}
