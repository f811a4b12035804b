package msfc

import (
	"fmt"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/test/check"
)

// Aliases let a small file name any number of cells.
func TestTheAreaTableHasALimitOnAllItsCells(t *testing.T) {
	var text strings.Builder
	text.WriteString("areas:\n- &row {sai: 1, ecgis: [")
	for cell := range maxPerRow {
		fmt.Fprintf(&text, "%X,", cell)
	}
	text.WriteString("]}\n" + strings.Repeat("- *row\n", 200))
	err := config.Read("msfc.yaml", []byte(text.String()), func(top *config.Section) {
		new(Config).readAreas(top.Get("areas"), top.Get("areas_file"))
	})
	check.Equal(t, "the mistake", fmt.Sprint(err),
		"msfc.yaml:130: areas[128]: the rows so far have more than the limit of 2097152 cells, TACs and FSAs in all")
}
