package main

import (
	"go/parser"
	"go/token"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func TestRules(t *testing.T) {
	problems := map[string]string{
		"if err := f(); err != nil {}":                    "",
		"if v, ok := m[k]; !ok {}":                        "",
		"if a && b || c {}":                               "",
		"a[i], a[j] = a[j], a[i]":                         "",
		"v, err := f()":                                   "",
		"for {}":                                          "",
		"if x.v, err = f(); err != nil {}":                workInIf,
		"if n++; n == 1 {}":                               workInIf,
		"if v := f(); v != nil {}":                        workInIf,
		"if err := f(); err != nil && loud {}":            workInIf,
		"switch v := f(); v {}":                           workInSwitch,
		"switch f(); v.(type) {}":                         workInSwitch,
		"a, b := 1, 2":                                    severalValues,
		"if err := f(func() { a(); b() }); err != nil {}": literalInHeader,
		"if a && (b || c) && d {}":                        unnamedCondition,
		"for a && b && c && d {}":                         unnamedCondition,
		"switch { case a, b || c || d || e: }":            unnamedCondition,
	}
	for statement, want := range problems {
		positions := token.NewFileSet()
		file := check.Must(parser.ParseFile(positions, "", "package p; func _() {"+statement+"}", 0))
		_, got, _ := strings.Cut(strings.Join(checkFile(positions, file), "\n"), ": ")
		check.Equal(t, statement, got, want)
	}
}
