// Command argo-health runs a health check as Argo CD does: in gopher-lua, with the resource in the global obj, and
// without the string library. It takes the script and the resource's JSON, and prints the result as JSON.
package main

import (
	"fmt"
	"log"
	"os"

	lua "github.com/yuin/gopher-lua"
	luajson "layeh.com/gopher-json"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: argo-health SCRIPT JSON")
	}
	health, err := run(os.Args[1], os.Args[2])
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(string(health))
}

func run(script, resource string) ([]byte, error) {
	state := lua.NewState(lua.Options{SkipOpenLibs: true})
	defer state.Close()
	for _, open := range []lua.LGFunction{lua.OpenBase, lua.OpenTable} {
		state.Push(state.NewFunction(open))
		state.Call(0, 0)
	}
	object, err := luajson.Decode(state, []byte(resource))
	if err != nil {
		return nil, err
	}
	state.SetGlobal("obj", object)
	if err := state.DoString(script); err != nil {
		return nil, err
	}
	return luajson.Encode(state.Get(-1))
}
