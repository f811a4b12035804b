package alarm

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

// The API refuses to filter by a kind that is not listed.
func TestKindsAreThoseOfTheManual(t *testing.T) {
	page := string(check.Must(os.ReadFile(filepath.Join(need.Root(), "docs/reference/alarms.md"))))
	_, section, _ := strings.Cut(page, "## Kinds")
	table, _, _ := strings.Cut(section, "###")
	rows := regexp.MustCompile("(?m)^\\| `(\\w+)`").FindAllStringSubmatch(table, -1)

	var documented []Kind
	for _, row := range rows[1:] {
		documented = append(documented, Kind(row[1]))
	}
	check.Equal(t, "the kinds", slices.Sorted(slices.Values(Kinds())), slices.Sorted(slices.Values(documented)))
}
