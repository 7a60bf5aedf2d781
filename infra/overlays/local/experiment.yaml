extends: demo
name: heat
