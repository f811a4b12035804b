package body

import (
	"fmt"

	"github.com/msf-gateway/msf/mcx/internal/xmltree"
)

const infoNamespace = "urn:3gpp:ns:mcpttInfo:1.0"

// marshalUser returns an mcptt-info part (TS 24.379 annex F.1).
func marshalUser(id string) ([]byte, error) {
	requestURI := xmltree.New("mcptt-request-uri", xmltree.Text("mcpttURI", id)).With("type", "Normal")
	root := xmltree.New("mcpttinfo", xmltree.New("mcptt-Params", requestURI))
	return root.Marshal(infoNamespace)
}

// parseUser returns the MCPTT ID in an mcptt-info part.
func parseUser(data []byte) (string, error) {
	root, err := xmltree.Parse(data, infoNamespace, "mcpttinfo")
	if err != nil {
		return "", fmt.Errorf("mcptt-info: %w", err)
	}
	id := root.Get("mcptt-Params").Get("mcptt-request-uri", "mcptt-request-URI").Unwrap("mcpttURI").Text()
	if err := root.Err(); err != nil {
		return "", fmt.Errorf("mcptt-info: %w", err)
	}
	return id, nil
}
