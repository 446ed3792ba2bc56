module github.com/paceline-go/paceline/pacelineotel

go 1.26.0

require github.com/paceline-go/paceline v0.0.0

replace github.com/paceline-go/paceline => ..
