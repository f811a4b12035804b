package userplane

import (
	"fmt"
	"slices"
	"sync"

	"github.com/msf-gateway/msf/internal/pcapng"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// captureFile writes the stream of one bearer's capture to that bearer's interfaces in a file.
type captureFile struct {
	file             *pcapng.File
	flow             uint16
	ingress, dropped pcapng.Interface
	// partial is the start of a record whose rest is in the next piece.
	partial []byte
	missed  uint64

	mu sync.Mutex
	// legs has every leg that the bearer has had during the capture, by its [pfcp.LegIdentity].
	legs map[processing.Leg]pcapng.Interface
}

func newCaptureFile(file *pcapng.File, b model.Bearer, node string) *captureFile {
	f := &captureFile{file: file, flow: b.Flow, legs: map[processing.Leg]pcapng.Interface{}}
	f.ingress = f.newInterface("ingress", fmt.Sprintf("from %s to %s, on user plane %s", b.Owner, b.Ingress, node))
	f.dropped = f.newInterface("dropped", "each packet's comment has the reason")
	file.AddInterface(f.ingress)
	file.AddInterface(f.dropped)
	f.addLegs(b)
	return f
}

func (f *captureFile) newInterface(name, description string) pcapng.Interface {
	name = fmt.Sprintf("flow%d/%s", f.flow, name)
	// Some programs show the description in place of the name.
	return pcapng.Interface{Name: name, Description: name + ": " + description, LinkType: pcapng.RawIP}
}

func (f *captureFile) addLegs(b model.Bearer) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, each := range b.Copies() {
		leg := f.newInterface("leg/"+each.Target, "to "+destinationOf(each.Leg))
		f.legs[pfcp.LegIdentity(each.Leg)] = leg
		f.file.AddInterface(leg)
	}
}

func destinationOf(leg processing.Leg) string {
	if leg.Tunnel.IsValid() {
		return leg.Tunnel.String()
	}
	return leg.Interface
}

func (f *captureFile) interfaceOf(leg processing.Leg) pcapng.Interface {
	f.mu.Lock()
	defer f.mu.Unlock()
	named, found := f.legs[leg]
	if found {
		return named
	}
	// The leg was being added or removed just as the capture began.
	return f.newInterface("leg/"+destinationOf(leg), "to "+destinationOf(leg))
}

// write takes the next piece of the stream, and the number of packets missed since it began.
func (f *captureFile) write(piece []byte, missed uint64) error {
	packets, rest, err := pfcp.ParseCaptured(slices.Concat(f.partial, piece))
	if err != nil {
		return err
	}
	f.partial = rest
	for _, packet := range packets {
		f.file.Write(f.describe(packet))
	}
	if missed > f.missed {
		f.file.Miss(missed - f.missed)
		f.missed = missed
	}
	return nil
}

func (f *captureFile) describe(captured pfcp.CapturedPacket) pcapng.Packet {
	packet := pcapng.Packet{Interface: f.ingress, Direction: pcapng.Inbound, Time: captured.Time, Data: captured.Data}
	switch captured.Kind {
	case pfcp.PacketSent:
		packet.Interface = f.interfaceOf(captured.Leg)
		packet.Direction = pcapng.Outbound
	case pfcp.PacketDropped:
		packet.Interface = f.dropped
		packet.Comment = captured.Reason
		if captured.Leg != (processing.Leg{}) {
			packet.Direction = pcapng.Outbound
			packet.Comment += " on " + f.interfaceOf(captured.Leg).Name
		}
	}
	return packet
}
