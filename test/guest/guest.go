// Package guest describes the virtual machine that test/vm boots, for the tests inside it.
//
// Its NICs are joined in pairs by cables, and to nothing outside. Its second serial port leads
// to QEMU's monitor, so that a test can pull a cable.
package guest

import (
	"errors"
	"fmt"
	"net"
	"os"
)

// The models of NIC, as QEMU names them.
const (
	// Virtio has XDP, and sends XDP frames only while it has a program.
	Virtio = "virtio-net-pci"
	// E1000E has no XDP.
	E1000E = "e1000e"
	// VMXNet has XDP in Linux 6.12, and none in 6.1.
	VMXNet = "vmxnet3"
)

// ReleaseDir holds the programs of the first release.
const ReleaseDir = "/release"

// Cable joins a NIC for the gateway to a virtio NIC for another host.
type Cable struct {
	number int
	// Model is that of the gateway's end.
	Model string
}

// End is one NIC.
type End struct {
	// id is the name by which QEMU knows the NIC.
	id  string
	MAC net.HardwareAddr
}

// Cables returns all the cables that the machine has.
func Cables() []Cable {
	var cables []Cable
	for number, model := range []string{Virtio, Virtio, Virtio, Virtio, E1000E, E1000E, VMXNet} {
		cables = append(cables, Cable{number: number, Model: model})
	}
	return cables
}

// Near returns the gateway's end.
func (c Cable) Near() End { return c.end("near", 1) }

// Far returns the other end.
func (c Cable) Far() End { return c.end("far", 2) }

func (c Cable) end(name string, side byte) End {
	return End{
		id:  fmt.Sprint(name, c.number),
		MAC: net.HardwareAddr{0x52, 0x54, 0, 0, side, byte(c.number)},
	}
}

// Arguments returns the command-line arguments that give QEMU the cable and its NICs.
func (c Cable) Arguments() []string {
	return append(c.nicArguments(c.Near(), c.Model), c.nicArguments(c.Far(), Virtio)...)
}

// nicArguments plugs a NIC into the QEMU hub that stands for the cable.
func (c Cable) nicArguments(end End, model string) []string {
	hubPort := fmt.Sprintf("hubport,id=to-%s,hubid=%d", end.id, c.number)
	device := fmt.Sprintf("%s,id=%s,netdev=to-%[2]s,mac=%s,romfile=", model, end.id, end.MAC)
	if model == Virtio {
		device += ",speed=1000,duplex=full" // A bond needs them for LACP.
	}
	return []string{"-netdev", hubPort, "-device", device}
}

// Inside returns an error unless the process runs in the virtual machine.
func Inside() error {
	if os.Getenv("MSF_GUEST") != "true" {
		return errors.New("this is not the guest of make test-vm")
	}
	return nil
}

// SetPlugged gives both ends a carrier, or takes it away. They notice a moment later.
func (c Cable) SetPlugged(plugged bool) error {
	if err := Inside(); err != nil {
		return err
	}
	state := "off"
	if plugged {
		state = "on"
	}

	monitor, err := os.OpenFile("/dev/ttyS1", os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(monitor, "set_link %s %s\nset_link %s %[2]s\n", c.Near().id, state, c.Far().id)
	return errors.Join(err, monitor.Close())
}
