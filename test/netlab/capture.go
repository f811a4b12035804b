package netlab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Tap records the frames of one link, and can send frames on it.
type Tap struct {
	fd       int
	loopback bool
}

// Tap starts recording a link.
func (h *Host) Tap(name string) (*Tap, error) {
	t := &Tap{loopback: name == "lo"}
	err := h.OnLink(name, func(link netlink.Link) error {
		return h.Do(func() error { return t.open(link.Attrs().Index) })
	})
	if err != nil {
		return nil, fmt.Errorf("tap: %w", err)
	}
	return t, nil
}

// open binds a packet socket to a link of the calling thread's namespace.
func (t *Tap) open(ifindex int) error {
	var err error
	t.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	growReceiveBuffer(t.fd)
	allProtocols := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL}) // It is in network byte order.
	if err := unix.Bind(t.fd, &unix.SockaddrLinklayer{Protocol: allProtocols, Ifindex: ifindex}); err != nil {
		return errors.Join(err, t.Close())
	}
	return nil
}

// Frames returns what passed since the last call, without waiting.
func (t *Tap) Frames() (frames [][]byte) {
	buffer := make([]byte, 1<<17)
	for {
		n, from, err := unix.Recvfrom(t.fd, buffer, unix.MSG_DONTWAIT)
		if err != nil {
			return frames
		}
		// Loopback shows each frame going out and again coming in.
		link, ok := from.(*unix.SockaddrLinklayer)
		isDuplicate := t.loopback && ok && link.Pkttype == unix.PACKET_OUTGOING
		if !isDuplicate {
			frames = append(frames, slices.Clone(buffer[:n]))
		}
	}
}

// Send puts a frame on the link as it is.
func (t *Tap) Send(frame []byte) error {
	_, err := unix.Write(t.fd, frame)
	return err
}

// Close stops recording.
func (t *Tap) Close() error { return unix.Close(t.fd) }
