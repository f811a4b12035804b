// Package pcapng makes the files of msfctl capture and msfctl trace, while they are being downloaded.
//
// Start with [File], which collects packets in msfc. [Copy] reads such a file in msfctl. statistics.go has the
// block in which a file says how many packets it lacks, and why it ends.
package pcapng

import (
	"bytes"
	"sync"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// The limits of a file.
const (
	// MaxFileBytes is the size at which a file is full.
	MaxFileBytes = 256 << 20
	// MaxPendingBytes is how much may wait for [File.Take].
	MaxPendingBytes = 4 << 20
	// MaxPacketBytes is the most that Wireshark reads of one packet. A longer one is cut.
	MaxPacketBytes = 256 << 10
	// maxText is the length at which a name or a comment is cut.
	maxText = 1024
)

// LinkType says what the packets of an interface start with.
type LinkType = layers.LinkType

const (
	// RawIP packets start with an IPv4 or IPv6 header.
	RawIP = layers.LinkTypeRaw
	// UpperPDU packets start with Wireshark's tags, which name the protocol of the rest.
	UpperPDU LinkType = 252
)

// Interface is what Wireshark shows as frame.interface_name. Equal values are the same interface.
type Interface struct {
	Name        string
	Description string
	LinkType    LinkType
}

// Direction says whether MSF received a packet or sent it.
type Direction = pcapgo.NgEpbFlag

// The directions.
const (
	Inbound  = pcapgo.NgEpbFlagDirectionInbound
	Outbound = pcapgo.NgEpbFlagDirectionOutbound
)

// Packet is one packet of a file.
type Packet struct {
	Interface Interface
	Time      time.Time
	Direction Direction
	Data      []byte
	// Length is the packet's true length, if Data is only its start.
	Length  int
	Comment string
}

// File encodes packets into a bounded buffer, from which one reader takes them. It is safe for concurrent use,
// and never waits for that reader: a packet that finds no room is counted as missed.
type File struct {
	mu      sync.Mutex
	comment string
	// encoder writes to pending, and so cannot fail. It is nil until the first interface is added.
	encoder    *pcapgo.NgWriter
	pending    bytes.Buffer
	takenBytes int
	interfaces map[Interface]int
	missed     uint64
	isFinished bool
}

// NewFile returns an empty file, whose header will have a comment.
func NewFile(comment string) *File {
	return &File{comment: comment, interfaces: map[Interface]int{}}
}

// AddInterface lists an interface, even if no packet comes for it. [File.Write] adds the others.
func (f *File) AddInterface(i Interface) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.isFinished {
		f.indexOf(i)
	}
}

func (f *File) indexOf(i Interface) int {
	if index, found := f.interfaces[i]; found {
		return index
	}
	described := pcapgo.NgInterface{Name: cutText(i.Name), Description: cutText(i.Description), LinkType: i.LinkType}
	index := 0
	if f.encoder == nil {
		section := pcapgo.NgSectionInfo{Application: "MSF", Comment: cutText(f.comment)}
		f.encoder, _ = pcapgo.NewNgWriterInterface(&f.pending, described, pcapgo.NgWriterOptions{SectionInfo: section})
	} else {
		index, _ = f.encoder.AddInterface(described)
	}
	_ = f.encoder.Flush()
	f.interfaces[i] = index
	return index
}

// Write adds a packet, and keeps no reference to its data.
func (f *File) Write(p Packet) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.isFinished {
		return
	}
	if f.isFull() || f.pending.Len() >= MaxPendingBytes {
		f.missed++
		return
	}

	data := p.Data[:min(len(p.Data), MaxPacketBytes)]
	info := gopacket.CaptureInfo{
		Timestamp:      p.Time,
		CaptureLength:  len(data),
		Length:         max(p.Length, len(p.Data)),
		InterfaceIndex: f.indexOf(p.Interface),
	}
	options := pcapgo.NgPacketOptions{Flags: &pcapgo.NgEpbFlags{Direction: p.Direction}}
	if p.Comment != "" {
		options.Comments = []string{cutText(p.Comment)}
	}
	_ = f.encoder.WritePacketWithOptions(info, data, options)
	_ = f.encoder.Flush()
}

// Miss counts packets that belong in the file, but were lost on their way to it.
func (f *File) Miss(packets uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.missed += packets
}

// IsFull reports whether the file has reached [MaxFileBytes].
func (f *File) IsFull() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.isFull()
}

func (f *File) isFull() bool { return f.takenBytes+f.pending.Len() >= MaxFileBytes }

// WriteProgress adds a block that says how many packets have been missed so far.
func (f *File) WriteProgress() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.writeStatistics(statistics{missed: f.missed})
}

// Finish adds the last block. Packets that come later are ignored.
func (f *File) Finish(end Ending) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.writeStatistics(statistics{missed: f.missed, isLast: true, ending: end})
	f.isFinished = true
}

func (f *File) writeStatistics(s statistics) {
	if f.isFinished {
		return
	}
	// Statistics belong to an interface.
	if f.encoder == nil {
		f.indexOf(Interface{Name: "none", LinkType: RawIP})
	}
	f.pending.Write(s.encode(time.Now()))
}

// Take returns the blocks that were added since the last call.
func (f *File) Take() []byte {
	f.mu.Lock()
	defer f.mu.Unlock()
	blocks := bytes.Clone(f.pending.Bytes())
	f.takenBytes += len(blocks)
	f.pending.Reset()
	return blocks
}

// cutText makes text fit an option, which must be UTF-8.
func cutText(text string) string {
	return string(bytes.ToValidUTF8([]byte(text[:min(len(text), maxText)]), []byte("?")))
}
