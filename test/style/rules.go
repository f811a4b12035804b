package main

import (
	"fmt"
	"go/ast"
	"go/token"
	"go/types"
)

const (
	workInIf         = "the header of an if may only get an error or an ok, and test it; move the statement above"
	workInSwitch     = "move the statement out of the header of the switch"
	severalValues    = "assign one value in each statement"
	literalInHeader  = "give the function in this header a name, or call it in a statement of its own"
	unnamedCondition = "name the parts of this condition"
)

// maxOperands is how many operands && and || may join in the header of an if, a for or a case.
const maxOperands = 3

// checkFile returns a line for each statement that breaks a rule.
func checkFile(positions *token.FileSet, file *ast.File) []string {
	var findings []string
	for node := range ast.Preorder(file) {
		problem := problemOf(node)
		if problem != "" {
			findings = append(findings, fmt.Sprintf("%s: %s", positions.Position(node.Pos()), problem))
		}
	}
	return findings
}

func problemOf(node ast.Node) string {
	switch node := node.(type) {
	case *ast.IfStmt:
		return problemOfIf(node)
	case *ast.ForStmt:
		return problemOfConditions(node.Cond)
	case *ast.CaseClause:
		return problemOfConditions(node.List...)
	case *ast.SwitchStmt:
		if node.Init != nil {
			return workInSwitch
		}
	case *ast.TypeSwitchStmt:
		if node.Init != nil {
			return workInSwitch
		}
	case *ast.AssignStmt:
		if len(node.Rhs) > 1 && !isSwap(node) {
			return severalValues
		}
	}
	return ""
}

func problemOfIf(statement *ast.IfStmt) string {
	if statement.Init == nil {
		return problemOfConditions(statement.Cond)
	}
	if !testsOwnResult(statement) {
		return workInIf
	}
	if hasLongLiteral(statement.Init) {
		return literalInHeader
	}
	return ""
}

// testsOwnResult recognizes Go's two idioms, `if err := f(); err != nil` and `if v, ok := m[k]; ok`.
func testsOwnResult(statement *ast.IfStmt) bool {
	assignment, ok := statement.Init.(*ast.AssignStmt)
	if !ok || len(assignment.Rhs) != 1 {
		return false
	}
	// In `if x.value, err = f(); err != nil`, the header also changes something that outlives the if.
	if assignment.Tok != token.DEFINE && len(assignment.Lhs) > 1 {
		return false
	}
	result := types.ExprString(assignment.Lhs[len(assignment.Lhs)-1])
	condition := types.ExprString(statement.Cond)
	if result == "err" {
		return condition == "err != nil" || condition == "err == nil"
	}
	return len(assignment.Lhs) > 1 && (condition == result || condition == "!"+result)
}

func problemOfConditions(conditions ...ast.Expr) string {
	for _, condition := range conditions {
		if condition == nil {
			continue
		}
		if countOperands(condition) > maxOperands {
			return unnamedCondition
		}
		if hasLongLiteral(condition) {
			return literalInHeader
		}
	}
	return ""
}

func countOperands(condition ast.Expr) int {
	binary, ok := ast.Unparen(condition).(*ast.BinaryExpr)
	if ok && (binary.Op == token.LAND || binary.Op == token.LOR) {
		return countOperands(binary.X) + countOperands(binary.Y)
	}
	return 1
}

// hasLongLiteral reports whether a node holds a function literal of several statements.
func hasLongLiteral(root ast.Node) bool {
	for node := range ast.Preorder(root) {
		literal, ok := node.(*ast.FuncLit)
		if ok && len(literal.Body.List) > 1 {
			return true
		}
	}
	return false
}

func isSwap(assignment *ast.AssignStmt) bool {
	if len(assignment.Rhs) != 2 {
		return false
	}
	same := func(a, b ast.Expr) bool { return types.ExprString(a) == types.ExprString(b) }
	return same(assignment.Lhs[0], assignment.Rhs[1]) && same(assignment.Lhs[1], assignment.Rhs[0])
}
