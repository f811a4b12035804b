package diameter

import (
	"fmt"
	"strings"
	"sync"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/dict"
)

const (
	// maxDepth is how many groups may enclose an AVP. MB2 needs three.
	maxDepth = 8
	// bytesPerAVP sets how many AVPs a body may hold: one for every 16 octets, and
	// spareAVPs more. Only a flood of empty AVPs is denser, and each costs memory.
	bytesPerAVP = 16
	spareAVPs   = 4096
	// maxFailedAVPLength is the most of an offending AVP that is sent back.
	maxFailedAVPLength = 1024
)

type avpKey struct {
	code   uint32
	vendor uint32
}

// Dictionary knows the base AVPs and those of one application.
type Dictionary struct {
	defs   map[avpKey]*Def
	parser *dict.Parser
	// isApplication is false in the dictionary that reads the base AVPs of any message.
	isApplication bool
}

var baseDictionary = sync.OnceValue(func() *Dictionary { return NewDictionary() })

// NewDictionary returns the dictionary of an application's AVPs, all of which have a vendor.
func NewDictionary(defs ...*Def) *Dictionary {
	d := &Dictionary{
		defs:          map[avpKey]*Def{},
		parser:        &dict.Parser{Strict: true, MaxGroupedDepth: maxDepth},
		isApplication: len(defs) > 0,
	}

	// go-diameter takes its dictionary only as XML.
	var xml strings.Builder
	xml.WriteString(`<diameter><application id="0">`)
	for _, def := range append(baseDefs(), defs...) {
		d.defs[avpKey{code: def.Code, vendor: def.Vendor}] = def
		fmt.Fprintf(&xml, `<avp name="%s" code="%d" vendor-id="%d"><data type="%s"/></avp>`, def.Name, def.Code,
			def.Vendor, def.Kind)
	}
	xml.WriteString(`</application></diameter>`)
	if err := d.parser.Load(strings.NewReader(xml.String())); err != nil {
		panic(err) // Only a Def with an unknown kind can cause it.
	}
	return d
}

func (d *Def) minLength() int {
	if d == nil || d.Kind == Octets || d.Kind == Grouped {
		return 0
	}
	return 4
}

// check finds what is wrong with an AVP and its members, before any memory is spent on them. Each AVP takes
// one from the budget.
func (d *Dictionary) check(f frame, depth int, budget *int, isRequest bool) *Error {
	def := d.defs[f.avpKey]
	*budget--
	switch {
	case *budget < 0:
		return f.refuse(AVPOccursTooManyTimes, def, "the message holds too many AVPs")
	case def == nil && f.mandatory && isRequest:
		text := fmt.Sprintf("AVP %d of vendor %d is mandatory and unknown", f.code, f.vendor)
		return f.refuse(AVPUnsupported, def, text)
	case def == nil || def.Kind == Octets:
		return nil
	case def.Kind != Grouped && len(f.data) != 4:
		text := fmt.Sprintf("%s has %d octets, not 4", def.Name, len(f.data))
		return &Error{Code: InvalidAVPLength, Text: text, failed: f.placeholder(def)}
	case def.Kind != Grouped:
		return nil
	case depth == maxDepth:
		text := fmt.Sprintf("groups nest deeper than %d", maxDepth)
		return &Error{Code: InvalidAVPValue, Text: text, failed: f.placeholder(def)}
	}

	for member, err := range frames(f.data) {
		if err != nil {
			err.failed = member.placeholder(d.defs[member.avpKey])
			return err
		}
		if err := d.check(member, depth+1, budget, isRequest); err != nil {
			return err
		}
	}
	return nil
}

// Decode reads the AVPs of a body that belong to this dictionary: an application's reads those with a
// vendor, and the base dictionary those without. A request may hold no unknown AVP with the M bit. The
// first fault becomes the group's error, and the AVPs that are valid can still be read.
func (d *Dictionary) Decode(body []byte, isRequest bool) Group {
	g := Group{fault: new(*Error), avps: make([]*diam.AVP, 0, 8)}
	budget := len(body)/bytesPerAVP + spareAVPs
	for f, err := range frames(body) {
		if err != nil {
			err.failed = f.placeholder(d.defs[f.avpKey])
			g.fail(err)
			break
		}
		hasVendor := f.vendor != 0
		if hasVendor != d.isApplication {
			continue
		}

		def := d.defs[f.avpKey]
		if err := d.check(f, 0, &budget, isRequest); err != nil {
			g.fail(err)
		} else if def != nil {
			d.decodeInto(&g, f, def)
		}
		if budget < 0 {
			break
		}
	}
	return g
}

func (d *Dictionary) decodeInto(g *Group, f frame, def *Def) {
	decoded, err := diam.DecodeAVP(f.raw, 0, d.parser)
	if err != nil {
		g.fail(f.refuse(InvalidAVPValue, def, def.Name+" cannot be decoded"))
		return
	}
	g.avps = append(g.avps, decoded)
}
