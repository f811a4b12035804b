package check

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/need"
)

// Documented takes the error for a configuration that has an unknown key in each of
// so many sections. Every key that the error lists as known must be in the manual.
func Documented(tb testing.TB, err error, sections int) {
	tb.Helper()
	var manual []byte
	for _, page := range Must(filepath.Glob(filepath.Join(need.Root(), "docs", "*.md"))) {
		manual = append(manual, Must(os.ReadFile(page))...)
	}
	lists := regexp.MustCompile(`known keys: (.*)`).FindAllStringSubmatch(fmt.Sprint(err), -1)
	Equal(tb, "sections that listed their keys", len(lists), sections)
	for _, list := range lists {
		for key := range strings.SplitSeq(list[1], ", ") {
			if !regexp.MustCompile("[`.]" + key + "[`.]").Match(manual) {
				tb.Errorf("the manual lacks the key %s", key)
			}
		}
	}
}
