package config

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/msf-gateway/msf/test/check"
)

func readTable(text string) (string, error) {
	var rows []string
	looksLikeCell := func(cell string) bool { return strings.HasPrefix(cell, "00000") }
	columns := []Column{
		{Key: "sai"},
		{Key: "tacs", Aliases: []string{"tac"}, List: true},
		{Key: "nr_cells", List: true, Recognize: looksLikeCell},
	}
	err := ReadTable("a.csv", []byte(text), columns, 3, func(s *Section) {
		sai := Value(s.Need("sai"), Number(1, 99), 0)
		tacs := Values(s.Get("tacs"), 9, Text)
		cells := Values(s.Get("nr_cells"), 9, Text)
		rows = append(rows, fmt.Sprint(sai, tacs, cells))
	})
	return strings.Join(rows, "; "), err
}

func TestTablesAsPeopleSaveThem(t *testing.T) {
	const clean = "sai,tacs\n1,01 0A\n2,3\n"
	utf16 := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()
	files := []string{
		clean,
		"sai,tacs,note\n1,01 0A,00000A001\n2,3,new\n",
		"sai,tacs,#gNB\n1,01 0A,00000A001\n2,3\n",
		"\ufeffSAI;TAC\r\n1;01,0A\r\n2;3",
		"sep=;\nAreas, north;;\n\nName; TAC (hex) ;SAI\nM\xfcnchen;\"01;0A\";1\n;;\n# spare;;\n\"a \"\"b\"\"\";3.0;2\n",
		"sai\ttacs\t\n1\t\"01\n0A\"\t\nsai\ttacs\t\n'2\t=\"3\"\t\n",
		"sai, tacs, NR cells, #lac\r1, \"01, 0A\"\r2, 3, , 7\r",
		check.Must(utf16.String(clean)),
	}

	for _, text := range files {
		got, err := readTable(text)
		check.OK(t, err)
		check.Equal(t, text, got, "1 [01 0A] []; 2 [3] []")
	}
}

func TestMistakesInTables(t *testing.T) {
	mistakes := map[string]string{
		"":                                 "a.csv:1: no header",
		"1,2\n":                            "the title sai, and at least one of tacs, nr_cells",
		"PK\x03\x04":                       "save the sheet as CSV",
		"title\nsai,tac\n":                 "a.csv:2: the table has no rows",
		"sai,tac,TACs\n1,2,3":              "two columns for tacs",
		"sai,tac,nr_cels\n1,2,3":           `did you mean "nr_cells"?`,
		"sai,nr_cells,TAC decimal\n1,2,3":  `did you mean "tacs"?`,
		"sai,tac,gNB\n1,2,00000A001":       `a.csv:1: unknown column "gNB"; did you mean "nr_cells"?`,
		"title\n\nsai,tac\n1,2\n\nx,2":     `a.csv:6: sai: "x" is not a whole number`,
		"sai,tac\n#REF!,2\n1,2":            `"#REF!" is not a whole number`,
		"sai,tac\n,2":                      `a.csv:2: missing key "sai"`,
		"sai,tac\n1,2,3":                   "more cells than the header",
		"sai,tac\n1,1.00E+05":              "format the column as text",
		"sai;tac\n1;1,234":                 "one number or several",
		"sai,tac,name\n1,2,\"a\n2,3,b\n":   "close its quote",
		"sai,tac\n1,1\n2,2\n3,3\n4,4\n5,5": "a.csv:5: more than the limit of 3 rows",
	}

	for text, want := range mistakes {
		_, err := readTable(text)
		check.Contains(t, fmt.Sprint(err), want)
	}
}

func FuzzTable(f *testing.F) {
	f.Add("title;;\nSAI;TAC;name\n1;\"01,0A\";x\n'2;=\"3\"\n")
	f.Fuzz(func(t *testing.T, text string) {
		rows, err := readTable(text)
		if err == nil && (rows == "" || strings.HasPrefix(rows, "0 ")) {
			t.Fatalf("accepted, with the rows %q", rows)
		}
	})
}
