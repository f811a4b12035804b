package nic

import (
	"fmt"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/test/check"
)

// No emulated NIC has most of these drivers, so the tests describe them as the kernel would.

const receives = featureBasic | featureRedirect

// onLinux61 returns a NIC as Linux 6.1 shows it, without its features.
func onLinux61(driver string) NIC {
	link := &route.Link{Name: "n6", Kind: route.KindDevice, MTU: 1500}
	return NIC{Link: link, Driver: driver, traits: traitsOf(driver)}
}

// onLinux612 returns a NIC as Linux 6.12 shows it, with its features.
func onLinux612(driver string, f features) NIC {
	n := onLinux61(driver)
	n.reported = true
	n.features = f
	return n
}

func (n NIC) withProgram() NIC {
	n.HasProgram = true
	n.Native = true
	return n
}

func (n NIC) withQueues(queues, cpus int) NIC {
	n.queues = queues
	n.cpus = cpus
	return n
}

func (n NIC) withMTU(mtu int) NIC {
	n.MTU = mtu
	return n
}

func TestWhichNICsSend(t *testing.T) {
	tests := []struct {
		nic  NIC
		want Transmission
		why  string
	}{
		{onLinux61("e1000e"), CannotTransmit, "is not known to send"},
		{onLinux61("iavf"), CannotTransmit, "is not known to send"},
		{onLinux61("ixgbevf").withProgram(), CannotTransmit, "does not send"},
		{onLinux61("ice"), NeedsProgram, "only with a program"},
		{onLinux61("ice").withProgram(), NeedsProbe, "even with a program"},
		{onLinux61("unheard-of").withProgram(), NeedsProbe, "even with a program"},
		{onLinux61("i40e").withProgram().withQueues(8, 32), CannotTransmit, "8 queues for 32 CPUs"},
		{onLinux612("e1000e", 0), CannotTransmit, "does not send"},
		{onLinux612("mlx4_en", receives), CannotTransmit, "does not send"},
		{onLinux612("unheard-of", receives), NeedsProgram, "only with a program"},
		{onLinux612("unheard-of", receives).withProgram(), CannotTransmit, "even with a program"},
		{onLinux612("mlx5_core", receives|featureTransmit).withQueues(16, 16), Transmits, ""},
		{
			onLinux612("mlx5_core", receives|featureTransmit).withQueues(15, 16),
			CannotTransmit, "15 queues for 16 CPUs",
		},
	}
	for _, c := range tests {
		got, why := c.nic.Transmission()
		check.Equal(t, fmt.Sprintf("%+v", c.nic), got, c.want)
		check.Contains(t, why, c.why)
	}
}

func TestARefusalNamesItsLikelyCause(t *testing.T) {
	tests := []struct {
		nic   NIC
		errno unix.Errno
		want  string
	}{
		{
			onLinux61("i40e").withMTU(3200), unix.EINVAL,
			"n6: native XDP refused with MTU 3200; lower it to 3000 at both ends of the link (invalid argument)",
		},
		{onLinux61("e1000e").withMTU(9000), unix.EOPNOTSUPP, "n6: its driver has no native XDP"},
		{
			onLinux61("ena"), unix.EINVAL,
			"n6: native XDP refused; with ena, half of its channels must be free; " +
				"lower them with ethtool -L (invalid argument)",
		},
		{
			onLinux612("mlx5_core", receives|featureMultiBuffer).withMTU(9000), unix.EINVAL,
			"n6: native XDP refused; with mlx5_core, turn off lro and rx-gro-hw with ethtool -K (invalid argument)",
		},
	}
	for _, c := range tests {
		check.Equal(t, c.nic.Driver, c.nic.ExplainRefusal(c.errno).Error(), c.want)
	}

	jumbo := onLinux61("ice").withMTU(3400).ExplainRefusal(unix.EOPNOTSUPP)
	check.Contains(t, jumbo.Error(), "with MTU 3400; lower it to 3000")
	virtio := onLinux61("virtio_net").ExplainRefusal(unix.EOPNOTSUPP)
	check.Contains(t, virtio.Error(), "the hypervisor may force offloads on")
}

func TestTheChangesThatAreAdvised(t *testing.T) {
	tests := []struct {
		nic      NIC
		settings Settings
		want     []string
	}{
		{onLinux61("ice"), Settings{Queues: 8, MaxQueues: 8}, nil},
		{onLinux61("e1000e").withMTU(9000), Settings{}, nil},
		{onLinux61("ice").withMTU(9000), Settings{}, []string{"ip link set n6 mtu 3000"}},
		{onLinux61("ena"), Settings{Queues: 8, MaxQueues: 8}, []string{"ethtool -L n6 combined 4"}},
		{
			onLinux61("mlx5_core"), Settings{Merging: []string{"lro", "rx-gro-hw"}},
			[]string{"ethtool -K n6 lro off rx-gro-hw off"},
		},
		{
			onLinux61("i40e").withQueues(4, 16), Settings{Queues: 4, MaxQueues: 64},
			[]string{"ethtool -L n6 combined 16"},
		},
		{onLinux61("i40e"), Settings{LegacyReceive: true}, []string{"ethtool --set-priv-flags n6 legacy-rx off"}},
		{
			onLinux61("ixgbe"), Settings{Queues: 8, MaxQueues: 8, IgnoresPorts: true, ipv6: true},
			[]string{"ethtool -N n6 rx-flow-hash udp6 sdfn"},
		},
	}
	for _, c := range tests {
		changes := slices.Concat(
			c.nic.ChangesForProgram(c.settings),
			c.nic.ChangesForSending(c.settings),
			c.nic.ChangesForReceiving(c.settings),
		)
		var got []string
		for _, change := range changes {
			got = append(got, change.Command)
		}
		check.Equal(t, c.nic.Driver, got, c.want)
	}
}
