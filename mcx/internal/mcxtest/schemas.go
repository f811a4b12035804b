package mcxtest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

// Schema is a file of the reference material.
type Schema string

// The schemas of TS 24.379 annex F, and that of the early text which dialect B follows.
const (
	MBMSSchema     Schema = "3gpp/xsd/mcptt-mbms-usage-info.xsd"
	MBSSchema      Schema = "3gpp/xsd/mcptt-mbs-usage-info.xsd"
	LocationSchema Schema = "3gpp/xsd/mcptt-location-info.xsd"
	// InfoSchema is cut out of the specification's text.
	InfoSchema     Schema = "3gpp/ts24379.txt"
	DialectBSchema Schema = "xsd/draft001-mbms-usage.xsd"
)

func (s Schema) content(tb testing.TB) []byte {
	tb.Helper()
	content := need.Shared(tb, "reference/"+string(s))
	if s != InfoSchema {
		return content
	}

	const heading, end = "\nF.1.2\tXML schema\n", "</xs:schema>"
	_, clause, _ := bytes.Cut(content, []byte(heading))
	schema, _, found := bytes.Cut(clause, []byte(end))
	if !found {
		tb.Fatal("TS 24.379 has no schema in clause F.1.2")
	}
	// One element that MSF never writes has its type in TS 24.481.
	schema = bytes.Replace(schema, []byte("mgktp:singleTypeGKTPsType"), []byte("xs:anyType"), 1)
	return append(schema, end...)
}

// Lint returns xmllint's errors for the documents, or "".
func Lint(tb testing.TB, schema Schema, documents ...[]byte) string {
	tb.Helper()
	dir := tb.TempDir()
	check.OK(tb, os.WriteFile(filepath.Join(dir, "schema"), schema.content(tb), 0o600))
	args := []string{"--nonet", "--noout", "--schema", "schema"}
	for i, document := range documents {
		name := fmt.Sprint(i, ".xml")
		check.OK(tb, os.WriteFile(filepath.Join(dir, name), document, 0o600))
		args = append(args, name)
	}

	cmd := exec.CommandContext(tb.Context(), need.Program(tb, "xmllint"), args...)
	cmd.Dir = dir
	output, err := cmd.CombinedOutput()
	if err == nil {
		return ""
	}
	problems := []string{err.Error() + "\n"}
	for line := range strings.Lines(string(output)) {
		if !strings.HasSuffix(line, " validates\n") {
			problems = append(problems, line)
		}
	}
	return strings.Join(problems, "")
}

// ExpectValid writes the bodies, and checks each XML part under the schema for its Content-Type.
func ExpectValid(tb testing.TB, bodies ...*body.Body) {
	tb.Helper()
	schemas := map[string]Schema{
		usage.TypeMBMS:                        MBMSSchema,
		usage.TypeMBS:                         MBSSchema,
		location.MediaType:                    LocationSchema,
		"application/vnd.3gpp.mcptt-info+xml": InfoSchema,
	}
	documents := map[Schema][][]byte{}
	for _, b := range bodies {
		for mediaType, parts := range xmlParts(tb, b) {
			documents[schemas[mediaType]] = append(documents[schemas[mediaType]], parts...)
		}
	}
	if len(documents) == 0 {
		tb.Fatal("there is no XML to check")
	}
	for schema, list := range documents {
		check.Equal(tb, "errors under "+string(schema), Lint(tb, schema, list...), "")
	}
}

// xmlParts returns the XML of a body as it is sent, by media type.
func xmlParts(tb testing.TB, b *body.Body) map[string][][]byte {
	tb.Helper()
	contentType, data, err := b.Marshal()
	check.OK(tb, err)
	_, parameters, err := mime.ParseMediaType(contentType)
	check.OK(tb, err)

	parts := map[string][][]byte{}
	reader := multipart.NewReader(bytes.NewReader(data), parameters["boundary"])
	for {
		part, err := reader.NextPart()
		if errors.Is(err, io.EOF) {
			return parts
		}
		check.OK(tb, err)
		mediaType := part.Header.Get("Content-Type")
		if strings.HasSuffix(mediaType, "+xml") {
			parts[mediaType] = append(parts[mediaType], check.Must(io.ReadAll(part)))
		}
	}
}
