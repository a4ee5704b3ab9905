blueprint:
  name: "Peakshift: charger"
  description: >-
    Makes a car charger follow Peakshift's planned current, and puts it back when it strays.
    While the agent is silent it charges at the safe current, or in its turns. Give the car `phases` in Peakshift first.
  domain: automation
  homeassistant:
    min_version: 2024.11.0
  input:
    plan:
      name: Planned current
      description: Peakshift's sensor of that name, for this car.
      selector:
        entity:
          filter: { integration: mqtt, domain: sensor, device_class: current }
    safe:
      name: Safe current
      description: Peakshift's sensor of that name, for this car.
      selector:
        entity:
          filter: { integration: mqtt, domain: sensor, device_class: current }
    current:
      name: The charger's current
      description: The setting that limits it, in amperes.
      selector:
        entity:
          filter: { domain: [number, input_number] }
    switch:
      name: The charger's switch
      description: On while it may charge. Leave it out only if the current can be set to 0.
      default: []
      selector:
        entity:
          filter: { domain: [switch, input_boolean] }
    plug:
      name: Plugged in
      description: Optional. On while the car is connected.
      default: []
      selector:
        entity:
          filter: { domain: [binary_sensor, input_boolean] }
    charge:
      name: The car's charge
      description: Optional, in percent. The car needs a `capacity_kwh` in Peakshift.
      default: []
      selector:
        entity:
          filter: { domain: sensor }
    counter:
      name: The charger's energy
      description: Optional. With it, a car that takes less than planned still gets its energy.
      default: []
      selector:
        entity:
          filter: { domain: sensor, device_class: energy }
    patience:
      name: Wait for a silent agent
      description: The charger keeps its setting this long, which covers a restart.
      default: { seconds: 120 }
      selector:
        duration:
    last_resort:
      name: Current when nothing is known
      description: >-
        Used only if Home Assistant has started with neither the agent nor the broker's copy of the safe current.
        At 0 the charger pauses. Under a street's or a home's limit, make it no more than the safe current.
      default: 0
      selector:
        number: { min: 0, max: 80, unit_of_measurement: A, mode: box }

mode: restart

variables:
  plan: !input plan
  safe: !input safe
  current: !input current
  switch: !input switch
  last_resort: !input last_resort
  sensors:
    - { name: charge_percent, entity: !input charge }
    - { name: plugged_in, entity: !input plug }
    - { name: session_kwh, entity: !input counter }

triggers:
  - { trigger: state, entity_id: !input plan, to: null, id: plan }
  # The pause keeps this from racing a charger that undoes every command.
  - { trigger: state, entity_id: !input current, to: null, for: { seconds: 2 } }
  - { trigger: state, entity_id: !input switch, to: null, for: { seconds: 2 } }
  - { trigger: state, entity_id: !input plug, to: null }
  - { trigger: state, entity_id: !input charge, to: null }
  - { trigger: time_pattern, minutes: "/1" }
  - { trigger: homeassistant, event: start }

conditions:
  # One run lasts through a silence, because it alone remembers the safe current if the broker has gone too.
  - "{{ has_value(plan) or trigger.id == 'plan' or not this.attributes.get('current') }}"

actions:
  - variables:
      remembered: >-
        {{ trigger.from_state.attributes.get('fallback_a', last_resort)
           if trigger.get('id') == 'plan' and trigger.from_state else last_resort }}
  - if: "{{ not has_value(plan) }}"
    then:
      - delay: !input patience
  - repeat:
      until: "{{ has_value(plan) }}"
      sequence:
        - variables:
            # Turns may change, so they are taken only from the broker, and never from memory.
            turns: "{{ state_attr(safe, 'turns') }}"
            now_s: "{{ now().timestamp() }}"
            into_s: "{{ (now_s - turns.first_s) % turns.period_s if turns else 0 }}"
            in_turn: "{{ into_s < turns.length_s if turns else false }}"
            holds_s: "{{ [60, iif(in_turn, turns.length_s, turns.period_s) - into_s] | min if turns else 60 }}"
            alone: "{{ turns.current_a if in_turn else states(safe) | float(remembered) }}"
            allowed: "{{ states(plan) | float(alone) }}"
            least: "{{ state_attr(current, 'min') | float(0) }}"
            charging: "{{ allowed > 0 and allowed >= least }}"
            step: "{{ state_attr(current, 'step') | float(1) }}"
            capped: "{{ [allowed, state_attr(current, 'max') | float(allowed)] | min }}"
            setting: "{{ (least + ((capped - least) / step + 0.001) // 1 * step) | round(3) if charging else least }}"
        - if: "{{ (charging or not switch) and has_value(current) and states(current) | float != setting }}"
          then:
            - action: "{{ current.split('.')[0] }}.set_value"
              target: { entity_id: !input current }
              data: { value: "{{ setting }}" }
              continue_on_error: true  # a new run would wait first, perhaps past the end of a turn
        - if: "{{ switch | count > 0 and states(switch) not in ['unavailable', iif(charging, 'on', 'off')] }}"
          then:
            - action: "homeassistant.turn_{{ iif(charging, 'on', 'off') }}"
              target: { entity_id: !input switch }
              continue_on_error: true
        - if: "{{ not has_value(plan) }}"
          then:
            - wait_for_trigger:
                - { trigger: state, entity_id: !input current, to: null, for: { seconds: 2 } }
                - { trigger: state, entity_id: !input switch, to: null, for: { seconds: 2 } }
                - { trigger: state, entity_id: !input safe }
              timeout: "{{ [now_s + holds_s - now().timestamp(), 0.1] | max | round(3) }}"
  - repeat:
      for_each: "{{ sensors | selectattr('entity') | list if state_attr(plan, 'reading_topic') else [] }}"
      sequence:
        - action: mqtt.publish
          data:
            topic: "{{ state_attr(plan, 'reading_topic') }}"
            payload: >-
              {{ {'device': state_attr(plan, 'device'), 'name': repeat.item.name,
                  'value': states(repeat.item.entity),
                  'unit': state_attr(repeat.item.entity, 'unit_of_measurement')} | to_json }}
