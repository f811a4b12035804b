package diameter

import (
	"encoding/binary"
	"fmt"
	"iter"
	"slices"
	"strings"
	"sync"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"
	"github.com/fiorix/go-diameter/v4/diam/dict"
)

const (
	// maxDepth is how many groups may enclose an AVP. MB2 needs three.
	maxDepth = 8
	// bytesPerAVP sets how many AVPs a body may hold: one for every 16 octets, and
	// spareAVPs more. Only a flood of empty AVPs is denser, and each costs memory.
	bytesPerAVP = 16
	spareAVPs   = 4096
	// maxFailed is the most of an offending AVP that is sent back.
	maxFailed = 1024
)

type key struct{ code, vendor uint32 }

// Dictionary knows the base AVPs and those of one application.
type Dictionary struct {
	defs   map[key]*Def
	parser *dict.Parser
	// application is false in the dictionary that reads the base AVPs of any message.
	application bool
}

var baseDictionary = sync.OnceValue(func() *Dictionary { return NewDictionary() })

// NewDictionary returns the dictionary of an application's AVPs, all of which have a vendor.
func NewDictionary(defs ...*Def) *Dictionary {
	d := &Dictionary{defs: map[key]*Def{}, parser: &dict.Parser{Strict: true, MaxGroupedDepth: maxDepth}, application: len(defs) > 0}
	var xml strings.Builder
	for _, def := range append(baseDefs(), defs...) {
		d.defs[key{def.Code, def.Vendor}] = def
		fmt.Fprintf(&xml, `<avp name="%s" code="%d" vendor-id="%d"><data type="%s"/></avp>`, def.Name, def.Code, def.Vendor, def.Kind)
	}
	if err := d.parser.Load(strings.NewReader(`<diameter><application id="0">` + xml.String() + `</application></diameter>`)); err != nil {
		panic(err) // Only a Def with a kind of its own can cause it.
	}
	return d
}

// frame is one AVP as it arrived.
type frame struct {
	key
	whole, data []byte
	mandatory   bool
}

// frames splits a body or a group without allocating. It ends with an error if a
// length does not fit.
func frames(b []byte) iter.Seq2[frame, *Error] {
	return func(yield func(frame, *Error) bool) {
		for len(b) > 0 {
			var header [12]byte
			copy(header[:], b)
			f := frame{key: key{code: binary.BigEndian.Uint32(header[:])}, mandatory: header[4]&avp.Mbit != 0}
			length := int(binary.BigEndian.Uint32(header[4:]) & 0xFFFFFF)
			start := 8
			if header[4]&avp.Vbit != 0 {
				f.vendor = binary.BigEndian.Uint32(header[8:])
				start = 12
			}
			if length < start || length > len(b) {
				f.whole = slices.Clone(header[:start])
				yield(f, &Error{Code: InvalidAVPLength, Text: fmt.Sprintf("AVP %d has length %d where %d octets are left", f.code, length, len(b))})
				return
			}
			f.whole = b[:length]
			f.data = b[start:length]
			b = b[min((length+3)&^3, len(b)):]
			if !yield(f, nil) {
				return
			}
		}
	}
}

// example returns the AVP's header with a length that fits and a value of zeros,
// which is how RFC 6733 section 7.1.5 reports one that cannot be copied.
func (f frame) example(def *Def) []byte {
	header := slices.Clone(f.whole[:len(f.whole)-len(f.data)])
	header = append(header, make([]byte, def.leastLength())...)
	header[5], header[6], header[7] = 0, 0, byte(len(header))
	return header
}

func (d *Def) leastLength() int {
	if d == nil || d.Kind == Octets || d.Kind == Grouped {
		return 0
	}
	return 4
}

func (f frame) refuse(code uint32, def *Def, text string) *Error {
	failed := append(slices.Clone(f.whole[:min(len(f.whole), maxFailed+1)]), make([]byte, -len(f.whole)&3)...)
	if len(f.whole) > maxFailed {
		failed = f.example(def)
	}
	return &Error{Code: code, Text: text, failed: failed}
}

// check finds what is wrong with an AVP, before any memory is spent on it.
func (d *Dictionary) check(f frame, depth int, budget *int, request bool) *Error {
	def := d.defs[f.key]
	*budget--
	switch {
	case *budget < 0:
		return f.refuse(AVPOccursTooManyTimes, def, "the message holds too many AVPs")
	case def == nil && f.mandatory && request:
		return f.refuse(AVPUnsupported, def, fmt.Sprintf("AVP %d of vendor %d is mandatory and unknown", f.code, f.vendor))
	case def == nil || def.Kind == Octets:
		return nil
	case def.Kind != Grouped && len(f.data) != 4:
		return &Error{Code: InvalidAVPLength, Text: fmt.Sprintf("%s has %d octets, not 4", def.Name, len(f.data)), failed: f.example(def)}
	case def.Kind != Grouped:
		return nil
	case depth == maxDepth:
		return &Error{Code: InvalidAVPValue, Text: fmt.Sprintf("groups nest deeper than %d", maxDepth), failed: f.example(def)}
	}
	for member, err := range frames(f.data) {
		if err != nil {
			err.failed = member.example(d.defs[member.key])
			return err
		}
		if err := d.check(member, depth+1, budget, request); err != nil {
			return err
		}
	}
	return nil
}

// Decode reads the AVPs of a body that are this dictionary's business: with a
// vendor for an application's, and without for the base. A request may hold no
// unknown AVP with the M bit. The first fault is the group's error, and the AVPs
// that are sound can still be read.
func (d *Dictionary) Decode(body []byte, request bool) Group {
	g := Group{fault: new(*Error), avps: make([]*diam.AVP, 0, 8)}
	budget := len(body)/bytesPerAVP + spareAVPs
	for f, err := range frames(body) {
		if err != nil {
			err.failed = f.example(d.defs[f.key])
			g.fail(err)
			break
		}
		if (f.vendor != 0) != d.application {
			continue
		}
		if err := d.check(f, 0, &budget, request); err != nil {
			g.fail(err)
			if budget < 0 {
				break
			}
		} else if def := d.defs[f.key]; def != nil {
			a, err := diam.DecodeAVP(f.whole, 0, d.parser)
			if err != nil {
				g.fail(f.refuse(InvalidAVPValue, def, def.Name+" cannot be decoded"))
				continue
			}
			g.avps = append(g.avps, a)
		}
	}
	return g
}
