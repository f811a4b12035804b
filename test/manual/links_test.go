package manual

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

var (
	link        = regexp.MustCompile(`\]\(([^)\s]+)[^)]*\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)`)
	notInAnchor = regexp.MustCompile(`[^\pL\pN _-]`)
)

// anchors are those that GitHub gives to a page's headings.
func anchors(text string) (names []string) {
	seen := map[string]int{}
	for _, title := range captures(heading, fence.ReplaceAllString(text, "")) {
		name := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(link.ReplaceAllString(title, "")), ""), " ", "-")
		seen[name]++
		if seen[name] > 1 {
			name = fmt.Sprint(name, "-", seen[name]-1)
		}
		names = append(names, name)
	}
	return names
}

func linksOf(text string) []string {
	return captures(link, codeSpan.ReplaceAllString(fence.ReplaceAllString(text, ""), ""))
}

// broken lists a page's links that lead nowhere. Those to other sites are not followed.
func broken(tree fs.FS, page, text string) (links []string) {
	for _, target := range linksOf(text) {
		if strings.Contains(target, "://") {
			continue
		}
		file, anchor, _ := strings.Cut(target, "#")
		if file == "" {
			file = path.Base(page)
		}
		file = path.Join(path.Dir(page), file)
		_, err := fs.Stat(tree, file)
		content, _ := fs.ReadFile(tree, file)
		if err != nil || anchor != "" && !slices.Contains(anchors(string(content)), anchor) {
			links = append(links, target)
		}
	}
	return links
}

func TestEveryLinkResolves(t *testing.T) {
	for page, text := range pages(t) {
		for _, target := range broken(os.DirFS(need.Root()), page, text) {
			t.Errorf("%s: the link to %s leads nowhere", page, target)
		}
	}
}

func TestTheReadmeLinksToEveryPage(t *testing.T) {
	all := pages(t)
	for page := range maps.Keys(all) {
		if page != "README.md" && !slices.Contains(linksOf(all["README.md"]), page) {
			t.Errorf("README.md has no link to %s", page)
		}
	}
}

func TestBrokenLinksAreFound(t *testing.T) {
	const text = "# TMGI to (S,G)\n## Keys\n## Keys\n```\n# comment\n[a](code.md)\n```\n`[a](span.md)`\n" +
		"[a](#tmgi-to-sg) [a](a.md#keys-1) [a](../deploy) [a](https://example.net) [a](#comment) [a](#keys-2) [a](A.md) ![a](b.png)"
	tree := fstest.MapFS{"docs/a.md": {Data: []byte(text)}, "deploy/x": {}}
	check.Equal(t, "broken links", broken(tree, "docs/a.md", text), []string{"#comment", "#keys-2", "A.md", "b.png"})
}
