// Package manual holds the manual to the product: its keys and its links.
package manual

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

var (
	fence    = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	codeSpan = regexp.MustCompile("`([^`]+)`")
)

// pages returns the text of each page, by its path from the top folder.
func pages(t *testing.T) map[string]string {
	tree := os.DirFS(need.Root())
	texts := map[string]string{}
	for _, pattern := range []string{"*.md", "docs/*.md", "docs/*/*.md"} {
		for _, page := range check.Must(fs.Glob(tree, pattern)) {
			texts[page] = string(check.Must(fs.ReadFile(tree, page)))
		}
	}
	check.Contains(t, texts["README.md"], "# MSF")
	return texts
}

// captures returns the first group of each match.
func captures(pattern *regexp.Regexp, text string) []string {
	var found []string
	for _, match := range pattern.FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func TestEveryPageIsInOneOfTheFourParts(t *testing.T) {
	for page := range pages(t) {
		switch path.Dir(page) {
		case ".", "docs/tutorial", "docs/how-to", "docs/reference", "docs/explanation":
		default:
			if page != index && page != "docs/glossary.md" {
				t.Errorf("%s is no tutorial, how-to guide, reference or explanation", page)
			}
		}
	}
}
