package pfcp

import (
	"encoding/binary"
	"errors"

	"github.com/wmnsk/go-pfcp/message"
)

// The sizes that a [Poll] may ask for.
const (
	// LargePage leaves room in a message for the node's state and the standard elements.
	LargePage = MaxMessage - 1024
	// SmallPage needs no IP fragments, unless one session alone has more to report.
	SmallPage = 1024
)

// The flags of a page.
const (
	flagMore   = 0x01
	flagBehind = 0x02
)

const seidLength = 8

// PollID names a poll, and the page that answers it.
type PollID struct {
	// Reader is chosen at random by each run of a controller. Number grows with each poll of that reader.
	Reader, Number uint64
}

// Poll asks a user plane what has changed in the sessions of the sender's cluster.
type Poll struct {
	PollID
	// Confirmed is the number of the last poll whose page the reader has taken, or 0. The reader will take
	// no page of any other earlier poll, so the user plane must report again what such a page held.
	Confirmed uint64
	// Size is how many octets the page may have.
	Size int
}

func appendPollID(b []byte, id PollID) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(b, id.Reader), id.Number)
}

func (d *decoder) pollID() PollID { return PollID{Reader: d.number(), Number: d.number()} }

// Poll returns an Association Update Request that asks for a [Page].
func (n Node) Poll(p Poll) *Message {
	value := appendPollID(nil, p.PollID)
	value = binary.AppendUvarint(value, p.Confirmed)
	value = appendLength(value, p.Size)
	return &Message{
		Type:     message.MsgTypeAssociationUpdateRequest,
		elements: elements{n.id(), compactElement(pollElement, value)},
	}
}

// IsPoll reports whether a request is one of [Node.Poll].
func (m *Message) IsPoll() bool {
	_, found := m.elements.enterpriseValue(pollElement)
	return found && m.Type == message.MsgTypeAssociationUpdateRequest
}

// Poll reads a request of [Node.Poll].
func (m *Message) Poll() (Poll, error) {
	d := m.elements.decoder(pollElement)
	p := Poll{PollID: d.pollID(), Confirmed: d.number(), Size: d.numberUpTo(LargePage, "octets in a page")}
	return p, d.err
}

// Page answers a [Poll]. It names each session by the controller's SEID.
type Page struct {
	// Version orders its findings among those of [Message.SetFindings].
	Version uint64
	// More means that the next poll should follow at once. Behind means that changed findings are among the rest.
	More, Behind bool
	Changes      []Change
	Increases    []Increase
}

// Change gives the present findings of some sessions.
type Change struct {
	Findings
	SEIDs []uint64
}

// Increase is what a session has carried since its last Increase in a confirmed page.
type Increase struct {
	SEID uint64
	Counts
}

// PageBuilder fills a page up to a size. The first entry always fits.
type PageBuilder struct {
	Page
	size, used int
	// changeIndex finds the element of Changes that has some findings, by their encoding.
	changeIndex map[string]int
	scratch     []byte
}

// NewPageBuilder returns the builder of an empty page.
func NewPageBuilder(size int) *PageBuilder {
	return &PageBuilder{size: size, changeIndex: map[string]int{}}
}

func (b *PageBuilder) reserve(octets int) bool {
	if b.used > 0 && b.used+octets > b.size {
		return false
	}
	b.used += octets
	return true
}

// AddFindings reports whether there was room.
func (b *PageBuilder) AddFindings(seid uint64, f Findings) bool {
	b.scratch = appendFindings(b.scratch[:0], f)
	i, isKnown := b.changeIndex[string(b.scratch)]
	needed := seidLength
	if !isKnown {
		needed += len(b.scratch) + binary.MaxVarintLen16
	}
	if !b.reserve(needed) {
		return false
	}

	if !isKnown {
		i = len(b.Changes)
		b.changeIndex[string(b.scratch)] = i
		b.Changes = append(b.Changes, Change{Findings: f})
	}
	b.Changes[i].SEIDs = append(b.Changes[i].SEIDs, seid)
	return true
}

// AddIncrease reports whether there was room.
func (b *PageBuilder) AddIncrease(seid uint64, c Counts) bool {
	b.scratch = appendCounts(b.scratch[:0], c)
	if !b.reserve(seidLength + len(b.scratch)) {
		return false
	}
	b.Increases = append(b.Increases, Increase{SEID: seid, Counts: c})
	return true
}

// ReportPage returns the response to a [Poll]. A page with nothing to say is left out.
func (n Node) ReportPage(request *Message, state NodeState, page Page) *Message {
	response := n.Respond(request, 0, nil)
	response.SetNodeState(state)
	hasNews := page.More || len(page.Changes)+len(page.Increases) > 0
	if hasNews {
		response.elements = append(response.elements, compactElement(pageElement, appendPage(nil, page)))
	}
	return response
}

func (m *Message) hasPage() bool {
	_, found := m.elements.enterpriseValue(pageElement)
	return found
}

func appendPage(b []byte, page Page) []byte {
	var flags uint64
	if page.More {
		flags |= flagMore
	}
	if page.Behind {
		flags |= flagBehind
	}
	b = binary.AppendUvarint(b, page.Version)
	b = binary.AppendUvarint(b, flags)

	b = appendLength(b, len(page.Changes))
	for _, change := range page.Changes {
		b = appendFindings(b, change.Findings)
		b = appendLength(b, len(change.SEIDs))
		for _, seid := range change.SEIDs {
			b = binary.BigEndian.AppendUint64(b, seid)
		}
	}
	b = appendLength(b, len(page.Increases))
	for _, increase := range page.Increases {
		b = binary.BigEndian.AppendUint64(b, increase.SEID)
		b = appendCounts(b, increase.Counts)
	}
	return b
}

// Page reads an accepting response to a [Poll].
func (m *Message) Page() (Page, error) {
	if !m.hasPage() {
		return Page{}, nil
	}
	d := m.elements.decoder(pageElement)
	page := Page{Version: d.number()}
	flags := d.number()
	page.More = flags&flagMore != 0
	page.Behind = flags&flagBehind != 0

	for range d.sessionCount() {
		change := Change{Findings: d.findings()}
		change.SEIDs = make([]uint64, d.sessionCount())
		if len(change.SEIDs) == 0 {
			d.fail(errors.New("some findings are those of no session"))
		}
		for i := range change.SEIDs {
			change.SEIDs[i] = d.seid()
		}
		page.Changes = append(page.Changes, change)
	}
	for range d.sessionCount() {
		page.Increases = append(page.Increases, Increase{SEID: d.seid(), Counts: d.counts()})
	}
	return page, d.err
}

// sessionCount reads the length of a list whose entries each have at least one SEID.
func (d *decoder) sessionCount() int { return d.numberUpTo(len(d.rest)/seidLength, "sessions") }

func (d *decoder) seid() uint64 { return binary.BigEndian.Uint64(d.octets(seidLength)) }
