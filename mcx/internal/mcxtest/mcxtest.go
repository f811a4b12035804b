// Package mcxtest holds what the tests of mcx share.
package mcxtest

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"regexp"
	"strings"

	"golang.org/x/text/encoding/unicode"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// Home returns the PLMN of the tests.
func Home() tmgimap.PLMN { return check.Must(tmgimap.ParsePLMN("001-01")) }

// TMGI returns one of that PLMN.
func TMGI(service uint32) tmgimap.TMGI { return check.Must(tmgimap.New(service, Home())) }

// Host returns a loopback address that no other test is likely to have.
func Host() netip.Addr {
	return netip.AddrFrom4([4]byte{127, 1 + rand.N[byte](254), rand.N[byte](255), 1 + rand.N[byte](254)})
}

// Spellings returns other ways to write a document, which must all read the same.
func Spellings(document []byte) map[string][]byte {
	text := string(document)
	wide := func(order unicode.Endianness, mark unicode.BOMPolicy) []byte {
		declared := strings.Replace(text, "UTF-8", "UTF-16", 1)
		return check.Must(unicode.UTF16(order, mark).NewEncoder().Bytes([]byte(declared)))
	}
	replace := func(pattern, with string) []byte {
		return []byte(regexp.MustCompile(pattern).ReplaceAllString(text, with))
	}
	const unknownElements = `<unknown a="1"><TMGI>no</TMGI></unknown>` +
		`<o:TMGI xmlns:o="urn:other">no</o:TMGI><o:Request xmlns:o="urn:other"/><!-- a remark --><?other x?>`
	const unknownAttributes = `unknown="x" xmlns:o="urn:other" o:TriggerId="no" o:type="Encrypted"`
	prefixed := replace(`<(/?)(\w)`, "<${1}p:$2")
	return map[string][]byte{
		"a BOM":                 []byte("\uFEFF" + text),
		"UTF-16LE":              wide(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":              wide(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE with no BOM":  wide(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE with no BOM":  wide(unicode.BigEndian, unicode.IgnoreBOM),
		"Latin-1":               replace("UTF-8", "ISO-8859-1"),
		"no declaration":        replace(`<\?xml.*?>`, ""),
		"a prefix":              bytes.Replace(prefixed, []byte("xmlns="), []byte("xmlns:p="), 1),
		"no namespace":          replace(` xmlns="[^"]*"`, ""),
		"space around the text": replace(`>([^<\r\n]+)<`, ">\r\n\t $1\n<"),
		"CDATA":                 replace(`>([^<&\r\n]+)<`, "><![CDATA[$1]]><"),
		"hex in lower case":     []byte(regexp.MustCompile(`>[0-9A-F]+<`).ReplaceAllStringFunc(text, strings.ToLower)),
		"unknown elements":      replace(`</`, unknownElements+"</"),
		"unknown attributes":    replace(`<(\w[\w-]*)`, "<$1 "+unknownAttributes),
	}
}
