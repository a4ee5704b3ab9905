blueprint:
  name: "Peakshift: appliance"
  description: >-
    Asks Peakshift for a run when an appliance is loaded, and starts it once, when that is planned.
    While the agent is silent it starts at the latest time, unless the street has a limit. A run is never cut short.
  domain: automation
  homeassistant:
    min_version: 2024.11.0
  input:
    plan:
      name: Planned on
      description: Peakshift's sensor of that name, for this appliance.
      selector:
        entity:
          filter: { integration: mqtt, domain: binary_sensor }
    safe:
      name: May run alone
      description: Peakshift's sensor of that name, for this appliance.
      selector:
        entity:
          filter: { integration: mqtt, domain: binary_sensor }
    loaded:
      name: Loaded
      description: A toggle helper that you turn on when the appliance is ready. Its start turns it off.
      selector:
        entity:
          filter: { domain: input_boolean }
    start:
      name: What starts it
      selector:
        entity:
          filter: { domain: [button, input_button, switch, script] }
    running:
      name: Running
      description: Optional. With it, a start that fails is tried again, and the agent hears of a start by hand.
      default: []
      selector:
        entity:
          filter: { domain: [binary_sensor, input_boolean] }
    ready_by:
      name: Ready by
      default: "07:00:00"
      selector:
        time:
    latest_start:
      name: Latest start with no agent
      default: "05:00:00"
      selector:
        time:
    unlimited:
      name: The street has no limit
      description: Used only while both the agent and the broker are gone. Without it, this then waits.
      default: false
      selector:
        boolean:
    patience:
      name: Wait for a silent agent
      default: { seconds: 120 }
      selector:
        duration:

mode: queued

variables:
  plan: !input plan
  safe: !input safe
  unlimited: !input unlimited
  loaded: !input loaded
  start: !input start
  running: !input running
  ready_by: !input ready_by

triggers:
  - { trigger: state, entity_id: !input loaded, to: "on", id: loaded }
  # It may have been loaded while the agent was silent.
  - { trigger: state, entity_id: !input plan, from: [unavailable, unknown], to: "off", id: loaded }
  - { trigger: state, entity_id: !input plan, to: "on", id: due }
  - { trigger: state, entity_id: !input plan, to: [unavailable, unknown], for: !input patience, id: due }
  - { trigger: time_pattern, minutes: "/1", id: due }
  - { trigger: state, entity_id: !input running, to: ["on", "off"], id: running }

conditions:
  - "{{ trigger.id == 'running' or is_state(loaded, 'on') }}"

actions:
  - if: "{{ trigger.get('id') == 'running' and state_attr(plan, 'reading_topic') is string }}"
    then:
      - action: mqtt.publish
        data:
          topic: "{{ state_attr(plan, 'reading_topic') }}"
          payload: "{{ {'device': state_attr(plan, 'device'), 'name': 'running', 'value': states(running)} | to_json }}"
  - condition: template
    value_template: "{{ is_state(loaded, 'on') }}"
  - choose:
      - conditions: "{{ running | count > 0 and is_state(running, 'on') }}"
        sequence:
          - action: input_boolean.turn_off
            target: { entity_id: !input loaded }
      - conditions: "{{ trigger.get('id') == 'loaded' and is_state(plan, 'off') }}"
        sequence:
          - action: mqtt.publish
            data:
              topic: "{{ state_attr(plan, 'wish_topic') }}"
              payload: "{{ {'wish': 'run', 'device': state_attr(plan, 'device'), 'ready_by': ready_by[:5]} | to_json }}"
      - conditions:
          - "{{ trigger.get('id') != 'running' and states(start) != 'unavailable' }}"
          - or:
              - "{{ is_state(plan, 'on') }}"
              - and:
                  - { condition: state, entity_id: !input plan, state: [unavailable, unknown], for: !input patience }
                  - { condition: time, after: !input latest_start, before: !input ready_by }
                  - "{{ is_state(safe, 'on') or (unlimited and not has_value(safe)) }}"
        sequence:
          - action: "{{ start.split('.')[0] }}.{{ iif('button.' in start, 'press', 'turn_on') }}"
            target: { entity_id: !input start }
          # A sensor that cannot confirm the start must not cause a second one.
          - if: "{{ not running or not has_value(running) }}"
            then:
              - action: input_boolean.turn_off
                target: { entity_id: !input loaded }
