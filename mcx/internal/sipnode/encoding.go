package sipnode

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"
)

const (
	encodings = "deflate, gzip, identity"
	// maxEncodings bounds how often one body is unpacked.
	maxEncodings = 2
	// maxUnpacked is as much as could have come without compression.
	maxUnpacked = maxMessage
)

// unpackedBody undoes the Content-Encoding, which lists the codings in the order of their use (RFC 3261 20.12).
func unpackedBody(request *sip.Request) ([]byte, *Refusal) {
	list := strings.Join(append(headerValues(request, "Content-Encoding"), headerValues(request, "e")...), ",")
	codings := strings.Fields(strings.ReplaceAll(strings.ToLower(list), ",", " "))
	codings = slices.DeleteFunc(codings, func(coding string) bool { return coding == "identity" })
	if len(codings) > maxEncodings {
		warning := fmt.Sprintf("the body has more than %d encodings", maxEncodings)
		return nil, &Refusal{Status: Unsupported, Warning: warning}
	}

	content := request.Body()
	for _, coding := range slices.Backward(codings) {
		var refusal *Refusal
		content, refusal = unpack(coding, content)
		if refusal != nil {
			return nil, refusal
		}
	}
	return content, nil
}

func unpack(coding string, packed []byte) ([]byte, *Refusal) {
	var reader io.Reader
	var err error
	switch coding {
	case "gzip", "x-gzip":
		reader, err = gzip.NewReader(bytes.NewReader(packed))
	case "deflate":
		reader, err = zlib.NewReader(bytes.NewReader(packed))
		if errors.Is(err, zlib.ErrHeader) {
			// Some senders take the name to mean RFC 1951 without zlib's wrapping.
			reader = flate.NewReader(bytes.NewReader(packed))
			err = nil
		}
	default:
		warning := fmt.Sprintf("the Content-Encoding %.40s is not known", coding)
		return nil, &Refusal{Status: Unsupported, Warning: warning}
	}

	var content []byte
	if err == nil {
		content, err = io.ReadAll(io.LimitReader(reader, maxUnpacked+1))
	}
	if err != nil {
		return nil, malformed(fmt.Sprintf("the body cannot be unpacked as %s: %v", coding, err))
	}
	if len(content) > maxUnpacked {
		warning := fmt.Sprintf("the body unpacks to more than %d octets", maxUnpacked)
		return nil, &Refusal{Status: http.StatusRequestEntityTooLarge, Warning: warning}
	}
	return content, nil
}
