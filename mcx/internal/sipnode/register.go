package sipnode

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"strconv"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/msf-gateway/msf/mcx/internal/uri"
)

const (
	// These bound what is kept of a registration. More associated identities and parts are ignored, and so is
	// a longer Call-ID.
	maxIdentity   = 255
	maxAssociated = 256
	maxCallID     = 255
	maxParts      = 16

	enclosedType = "message/sip"
)

// readRegister reads a REGISTER, which is a third party's if it comes from a SIP core. That may enclose
// the client's own, and the response that the client got (TS 24.379 7.3.2).
func readRegister(request *sip.Request, in *Incoming) *Refusal {
	if request.To() == nil {
		return malformed("there is no To header")
	}
	in.Registered = request.To().Address.String()
	if len(uri.Key(in.Registered)) > maxIdentity {
		return malformed(fmt.Sprintf("the identity in the To header has more than %d octets", maxIdentity))
	}
	lifetime, isStated := requestedLifetime(request)
	in.Lifetime = lifetime
	in.Deregister = isStated && lifetime == 0

	original := request
	associated := headerValues(request, "P-Associated-URI")
	for _, enclosed := range enclosedMessages(request) {
		// The client wrote the enclosed request, so only the core's response may name its identities.
		message := salvage(enclosed)
		if isResponse(enclosed) {
			associated = append(associated, headerValues(message, "P-Associated-URI")...)
		}
		if message.Method == sip.REGISTER && message.CallID() != nil && message.CSeq() != nil {
			original = message
		}
	}

	for _, value := range associated {
		in.Associated = append(in.Associated, uri.InHeader(value)...)
	}
	in.Associated = in.Associated[:min(len(in.Associated), maxAssociated)]
	callID := original.CallID()
	if callID != nil && len(callID.Value()) <= maxCallID && original.CSeq() != nil {
		in.CallID = callID.Value()
		in.CSeq = original.CSeq().SeqNo
	}
	return nil
}

// requestedLifetime returns that of the Contact that lasts longest. A Contact's parameter overrides the
// Expires header (RFC 3261 10.3, step 7).
func requestedLifetime(request *sip.Request) (longest time.Duration, isStated bool) {
	inHeader := request.GetHeader("Expires")
	contacts := request.GetHeaders("Contact")
	if len(contacts) == 0 {
		contacts = []sip.Header{&sip.ContactHeader{}}
	}
	for _, header := range contacts {
		value, ok := expiresParameter(header)
		if !ok && inHeader == nil {
			return 0, false
		}
		if !ok {
			value = inHeader.Value()
		}
		longest = max(longest, parseSeconds(value))
	}
	return longest, true
}

func expiresParameter(header sip.Header) (string, bool) {
	contact, ok := header.(*sip.ContactHeader)
	if !ok {
		return "", false
	}
	for _, param := range contact.Params {
		if strings.EqualFold(param.K, "expires") {
			return param.V, true
		}
	}
	return "", false
}

// parseSeconds takes a malformed value for an hour (RFC 3261 10.2), and one over 2^32-1 for that.
func parseSeconds(text string) time.Duration {
	seconds, err := strconv.ParseUint(strings.TrimSpace(text), 10, 32)
	if errors.Is(err, strconv.ErrSyntax) {
		return time.Hour
	}
	return time.Duration(seconds) * time.Second
}

// enclosedMessages returns what it can read of the message/sip bodies. A registration counts without them.
func enclosedMessages(request *sip.Request) (messages [][]byte) {
	content, refusal := unpackedBody(request)
	if refusal != nil {
		return nil
	}
	mediaType, parameters, _ := mime.ParseMediaType(strings.Join(headerValues(request, "Content-Type"), ","))
	if mediaType == enclosedType {
		return [][]byte{bytes.TrimLeft(content, "\r\n")}
	}
	if !strings.HasPrefix(mediaType, "multipart/") {
		return nil
	}

	parts := multipart.NewReader(bytes.NewReader(content), parameters["boundary"])
	for range maxParts {
		part, err := parts.NextPart()
		if err != nil {
			break
		}
		partType, _, _ := mime.ParseMediaType(part.Header.Get("Content-Type"))
		message, err := io.ReadAll(part)
		if err == nil && partType == enclosedType {
			messages = append(messages, bytes.TrimLeft(message, "\r\n"))
		}
	}
	return messages
}
