package manual

import (
	"fmt"
	"io/fs"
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

const index = "docs/README.md"

var (
	citedPage   = regexp.MustCompile(`\b(docs/[\w/-]+\.md(?:#[\w-]+)?)`)
	link        = regexp.MustCompile(`\]\(([^)\s]+)[^)]*\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)`)
	notInAnchor = regexp.MustCompile(`[^\pL\pN _-]`)
)

// anchors returns the names that GitHub gives to a page's headings.
func anchors(text string) []string {
	var names []string
	uses := map[string]int{}
	for _, title := range captures(heading, fence.ReplaceAllString(text, "")) {
		name := strings.ToLower(link.ReplaceAllString(title, ""))
		name = notInAnchor.ReplaceAllString(name, "")
		name = strings.ReplaceAll(name, " ", "-")
		earlierUses := uses[name]
		uses[name]++
		if earlierUses > 0 {
			name = fmt.Sprint(name, "-", earlierUses)
		}
		names = append(names, name)
	}
	return names
}

func linksOf(text string) []string {
	prose := fence.ReplaceAllString(text, "")
	prose = codeSpan.ReplaceAllString(prose, "")
	return captures(link, prose)
}

// broken lists a page's links that lead nowhere. Those to other sites are not followed.
func broken(tree fs.FS, page, text string) []string {
	var links []string
	for _, target := range linksOf(text) {
		isLocal := !strings.Contains(target, "://")
		if isLocal && !resolves(tree, page, target) {
			links = append(links, target)
		}
	}
	return links
}

func resolves(tree fs.FS, page, target string) bool {
	file, anchor, _ := strings.Cut(target, "#")
	if file == "" {
		file = path.Base(page)
	}
	file = path.Join(path.Dir(page), file)
	if anchor == "" {
		_, err := fs.Stat(tree, file)
		return err == nil
	}
	content, err := fs.ReadFile(tree, file)
	return err == nil && slices.Contains(anchors(string(content)), anchor)
}

func TestEveryLinkResolves(t *testing.T) {
	for page, text := range pages(t) {
		for _, target := range broken(os.DirFS(need.Root()), page, text) {
			t.Errorf("%s: the link to %s leads nowhere", page, target)
		}
	}
}

func TestTheIndexLinksToEveryPage(t *testing.T) {
	texts := pages(t)
	linked := linksOf(texts[index])
	for page := range texts {
		name, inManual := strings.CutPrefix(page, "docs/")
		if inManual && page != index && !slices.Contains(linked, name) {
			t.Errorf("%s has no link to %s", index, name)
		}
	}
}

func TestEveryPageThatTheSourceCitesExists(t *testing.T) {
	tree := os.DirFS(need.Root())
	cited := 0
	for _, file := range sourceFiles(t, tree) {
		content := check.Must(fs.ReadFile(tree, file))
		for _, page := range captures(citedPage, string(content)) {
			cited++
			if !resolves(tree, "README.md", page) {
				t.Errorf("%s cites %s, which does not exist", file, page)
			}
		}
	}
	if cited == 0 {
		t.Error("no file cites any page")
	}
}

// sourceFiles lists the files whose comments may send a reader to the manual.
func sourceFiles(t *testing.T, tree fs.FS) []string {
	files := []string{"Makefile", "deploy/package/build"}
	extensions := []string{".go", ".c", ".h", ".yaml", ".yml", ".service"}
	check.OK(t, fs.WalkDir(tree, ".", func(name string, _ fs.DirEntry, err error) error {
		if slices.Contains(extensions, path.Ext(name)) && path.Dir(name) != "test/manual" {
			files = append(files, name)
		}
		return err
	}))
	return files
}

func TestBrokenLinksAreFound(t *testing.T) {
	const text = "# TMGI to (S,G)\n## Keys\n## Keys\n```\n# comment\n[a](code.md)\n```\n`[a](span.md)`\n" +
		"[a](#tmgi-to-sg) [a](a.md#keys-1) [a](../deploy) [a](https://example.net) " +
		"[a](#comment) [a](#keys-2) [a](A.md) ![a](b.png)"
	tree := fstest.MapFS{"docs/a.md": {Data: []byte(text)}, "deploy/x": {}}
	check.Equal(t, "broken links", broken(tree, "docs/a.md", text), []string{"#comment", "#keys-2", "A.md", "b.png"})
}
