package need

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Shared returns a file of the reference material: test vectors and schemas that are other
// people's, and so are kept outside the repository, in the folder $MSF_SHARED.
//
// Without that folder the test is skipped, even with CI=true, and is listed as left out. With
// the folder, a missing file fails the test.
func Shared(tb testing.TB, name string) []byte {
	tb.Helper()
	if !HasShared(tb, name) {
		skip(tb, "needs "+name+" of the reference material, and there is no folder $MSF_SHARED")
	}
	content, err := os.ReadFile(filepath.Join(sharedDir(), name))
	if err != nil {
		tb.Fatalf("the reference material lacks a file: %v", err)
	}
	return content
}

// HasShared reports whether the folder of reference material exists. It is for a test that
// can still check something without it. The check that needs what is then listed as left out.
func HasShared(tb testing.TB, what string) bool {
	tb.Helper()
	_, err := os.Stat(sharedDir())
	if !errors.Is(err, fs.ErrNotExist) {
		return true
	}
	if err := listAsLeftOut(tb.Name(), what); err != nil {
		tb.Fatalf("listing the check as left out: %v", err)
	}
	return false
}

func sharedDir() string {
	dir := cmp.Or(os.Getenv("MSF_SHARED"), filepath.Join("..", "shared"))
	if filepath.IsAbs(dir) {
		return dir
	}
	return filepath.Join(Root(), dir)
}

// listAsLeftOut adds a line to the file $MSF_LEFT_OUT, which .ci/run prints at its end.
// The line has the package, the test, and what it lacked, with tabs between them.
func listAsLeftOut(test, what string) error {
	path := os.Getenv("MSF_LEFT_OUT")
	if path == "" {
		return nil
	}
	packageDir, err := os.Getwd()
	if err != nil {
		return err
	}
	list, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	topLevelTest, _, _ := strings.Cut(test, "/")
	_, err = fmt.Fprintf(list, "%s\t%s\t%s\n", strings.TrimPrefix(packageDir, Root()+"/"), topLevelTest, what)
	return errors.Join(err, list.Close())
}
